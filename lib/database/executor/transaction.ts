import type { PendingQuery, ReservedSql, Row } from 'postgres'
import type { ScopeContexts } from '../../core/scope/contexts.js'
import { TenancyError } from '../../shared/errors.js'
import { unavailable, type Connection } from '../pool/connection.js'
import type { Binding } from './bindings.js'
import { sendableOf } from './raw-sql.js'
import {
  assertBindingLive,
  enterFaultOf,
  enterQuery,
  queryOf,
  refusalOf,
  resultOf,
  settingsQuery,
  vetoesFor,
  vetoQueries,
  type Request,
  type Veto
} from './queries.js'

const IN_FAILED_TRANSACTION = '25P02'

/** What a transaction and its savepoints share. */
interface Session {
  readonly binding: Binding
  readonly connection: Connection
  readonly sql: ReservedSql
  savepoints: number
  timeout: number
  /** Once statements have differed in their contexts: every setting that one of them has made. */
  switched?: Set<string>
  /** Why the connection can no longer be used. */
  lost?: TenancyError
  /** The statement that aborted the transaction. */
  failure?: unknown
}

/** A transaction, or a savepoint in one. Once it or one around it has ended, it sends nothing. */
export class Transaction {
  readonly #session: Session
  readonly #outer: Transaction | undefined
  #isEnded = false
  #isNesting = false

  constructor (session: Session, outer?: Transaction) {
    this.#session = session
    this.#outer = outer
  }

  async run (request: Request, contexts: ScopeContexts | undefined): Promise<unknown> {
    const { sql, binding } = this.#session
    const { statements, isPlain } = sendableOf(request.text)
    // The transaction has set a limit of its own, which only the server knows.
    if (!isPlain && /statement_timeout/i.test(request.text)) this.#session.timeout = 0
    const opening = this.#switchTo(contexts)
    const vetoes = vetoesFor(binding, contexts)
    // Unprepared, because a statement that a migration has made stale cannot be tried again here.
    const results = await this.#send(
      () =>
        sql.batch([
          ...opening,
          ...statements.map((text) => queryOf(sql, text, request, false)),
          ...vetoQueries(sql, vetoes)
        ]),
      vetoes
    )
    return resultOf(results.slice(opening.length, opening.length + statements.length))
  }

  /** After a first switch every statement brings all its settings, since a savepoint's rollback undoes them unseen. */
  #switchTo (contexts: ScopeContexts | undefined): Array<PendingQuery<Row[]>> {
    const session = this.#session
    const begun = session.binding.contexts
    const wanted = contexts?.settings.length === 0 ? undefined : contexts
    if (wanted === begun && session.switched === undefined) return []
    const values = new Map(wanted?.settings)
    session.switched = new Set([...session.switched ?? new Map(begun?.settings).keys(), ...values.keys()])
    return [settingsQuery(session.sql, [...session.switched].map((name) => [name, values.get(name) ?? '']))]
  }

  async nest<T> (work: (transaction: Transaction) => Promise<T>): Promise<T> {
    // Savepoints form a stack, so the rollback of one would silently undo a sibling that had reported success.
    if (this.#isNesting) {
      throw new TenancyError(
        'UNSAFE_STATEMENT',
        'A transaction can have one nested transaction at a time. Await each before the next'
      )
    }
    this.#isNesting = true
    try {
      return await this.#inSavepoint(`tenancy_${++this.#session.savepoints}`, work)
    } finally {
      this.#isNesting = false
    }
  }

  async #inSavepoint<T> (name: string, work: (transaction: Transaction) => Promise<T>): Promise<T> {
    await this.#control(`savepoint ${name}`)
    try {
      const result = await new Transaction(this.#session, this).#during(work)
      await this.#control(`release savepoint ${name}`)
      return result
    } catch (error) {
      await this.#control(`rollback to savepoint ${name}`).then(() => { this.#session.failure = undefined }, () => {})
      throw error
    }
  }

  /** Runs the outermost transaction's work, and commits it. */
  async complete<T> (work: (transaction: Transaction) => Promise<T>): Promise<T> {
    const session = this.#session
    const result = await this.#during(work)
    assertBindingLive(session.binding)
    if (session.lost !== undefined) throw session.lost
    // Postgres answers the COMMIT of an aborted transaction with ROLLBACK, and no error.
    const { command } = await session.connection.watch(session.sql.unsafe('commit'), session.timeout)
    if (command !== 'COMMIT') {
      throw session.failure ?? new TenancyError('TRANSACTION_ENDED', 'The transaction was rolled back')
    }
    return result
  }

  /** Runs work in a transaction that the caller began and will end. */
  async join<T> (work: (transaction: Transaction) => Promise<T>): Promise<T> {
    const result = await this.#during(work)
    if (this.#session.failure !== undefined) throw this.#session.failure
    return result
  }

  async #during<T> (work: (transaction: Transaction) => Promise<T>): Promise<T> {
    try {
      return await work(this)
    } finally {
      this.#isEnded = true
    }
  }

  get #isOver (): boolean {
    return this.#isEnded || (this.#outer !== undefined && this.#outer.#isOver)
  }

  async #control (statement: string): Promise<void> {
    await this.#send(() => this.#session.sql.unsafe(statement))
  }

  async #send<T> (query: () => PromiseLike<T> & { execute?: () => unknown }, vetoes: readonly Veto[] = []): Promise<T> {
    const session = this.#session
    if (this.#isOver) {
      throw new TenancyError(
        'TRANSACTION_ENDED',
        'This transaction has ended. Await each of its queries inside its callback'
      )
    }
    if (session.lost !== undefined) throw session.lost
    assertBindingLive(session.binding)
    try {
      const pending = query()
      // Now, and not when it is awaited, so that it cannot fall behind the COMMIT and run unbound.
      pending.execute?.()
      return await session.connection.watch(pending, session.timeout)
    } catch (thrown) {
      const error = refusalOf(thrown, vetoes) ?? thrown
      session.lost ??= session.connection.faultOf(thrown)
      if ((error as { code?: unknown }).code !== IN_FAILED_TRANSACTION) session.failure = error
      else if (session.failure !== undefined) throw session.failure
      throw session.lost ?? error
    }
  }
}

/** A transaction that a migration has begun, with its role and its search path in place. */
export type OpenTransaction = Pick<Session, 'connection' | 'sql'>

/** Gives the work a binding whose statements all run in the open transaction, until the work ends. */
export async function joinTransaction<T> (
  binding: Binding,
  open: OpenTransaction,
  work: (joined: Binding) => Promise<T>
): Promise<T> {
  return await new Transaction({ ...open, binding, savepoints: 0, timeout: 0 }).join(
    async (transaction) => await work({ ...binding, transaction })
  )
}

/** `mode` is what follows BEGIN. The binding goes with it, and lasts until the end. */
export async function transact<T> (
  binding: Binding,
  mode: string,
  idleTimeout: number,
  work: (transaction: Transaction) => Promise<T>
): Promise<T> {
  if (binding.transaction !== undefined) return await binding.transaction.nest(work)
  const { budget } = binding.server
  const connection = await binding.server.take(binding.holder, binding)
  let session: Session | undefined
  let fault: TenancyError | undefined
  try {
    assertBindingLive(binding)
    const sql = await connection.sql.reserve()
    const opened = session = { binding, connection, sql, savepoints: 0, timeout: binding.timeout } as Session
    // The slot is free from the moment of the loss, however long the callback takes to notice.
    connection.onLost = () => {
      opened.lost ??= unavailable(new Error('The connection closed during a transaction'))
      budget.give(connection, false)
    }
    const limit =
      idleTimeout === 0 ? [] : [sql.unsafe(`set local idle_in_transaction_session_timeout = ${idleTimeout}`)]
    await connection
      .watch(sql.batch([sql.unsafe(`begin ${mode}`), enterQuery(sql, binding), ...limit]), binding.timeout)
      .catch((error: unknown) => {
        throw (fault = connection.faultOf(error) ?? enterFaultOf(error, 1)) ?? error
      })
    return await new Transaction(opened).complete(
      async (transaction) =>
        await work(transaction).catch((error: unknown) => {
          throw new FromWork(error)
        })
    )
  } catch (error) {
    if (!(error instanceof FromWork)) fault ??= connection.faultOf(error)
    if (session !== undefined && session.lost === undefined) {
      await connection.watch(session.sql.unsafe('rollback'), binding.timeout).catch((cause: unknown) => {
        fault ??= unavailable(cause)
      })
    }
    throw error instanceof FromWork ? error.error : connection.faultOf(error) ?? error
  } finally {
    connection.onLost = undefined
    session?.sql.release()
    budget.give(connection, fault === undefined && session?.lost === undefined)
  }
}

/** Keeps the callback's own error, which could be any network error, from being taken for the connection's. */
class FromWork extends Error {
  readonly error: unknown

  constructor (error: unknown) {
    super()
    this.error = error
  }
}
