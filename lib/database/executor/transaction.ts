import type { PendingQuery, Row } from 'postgres'
import type { ScopeContexts } from '../../core/scope/contexts.js'
import { TenancyError } from '../../shared/errors.js'
import { databaseUnavailable } from '../pool/connection.js'
import type { OpenTransaction } from '../pool/server.js'
import type { Binding } from './bindings.js'
import { buildBlockingQueries, listBlockedRelations, type BlockedRelations } from './blocked-relations.js'
import { toEnterError, toRefusal } from './errors.js'
import { buildEnterQuery, buildQuery, buildSettingsQuery, toResult, type QueryRequest } from './queries.js'
import { checkSql } from './raw-sql.js'

const IN_FAILED_TRANSACTION = '25P02'

/** The state that a transaction shares with its savepoints. */
interface Session extends OpenTransaction {
  readonly binding: Binding
  savepointCount: number
  timeout: number
  /** Set once a statement has had other contexts than the BEGIN: the name of every context setting made so far. */
  contextSettings?: Set<string>
  /** Why the connection can no longer be used. */
  connectionError?: TenancyError
  /** The error of the statement that aborted the transaction. */
  failure?: unknown
}

/** The two ways to end a transaction. */
interface Ending {
  commit (): Promise<void>
  rollback (): Promise<void>
}

function transactionEnded (): TenancyError {
  const message = 'This transaction has ended. Await each of its queries inside its callback'
  return new TenancyError('TRANSACTION_ENDED', message)
}

/**
 * A transaction, or a savepoint in one. It refuses every statement once it or its parent has ended, because its
 * connection may serve another tenant by then.
 */
export class Transaction implements Ending {
  readonly #session: Session
  readonly #ending: Ending
  readonly #parent: Transaction | undefined
  #isEnded = false
  #hasSavepoint = false

  constructor (session: Session, ending: Ending, parent?: Transaction) {
    this.#session = session
    this.#ending = ending
    this.#parent = parent
  }

  async execute (query: QueryRequest, contexts: ScopeContexts | undefined): Promise<unknown> {
    const { sql, binding } = this.#session
    const { statements, isSimpleQuery } = checkSql(query.text)
    // The app is setting its own timeout, whose value only the server knows. So the watchdog must not enforce ours.
    if (!isSimpleQuery && /statement_timeout/i.test(query.text)) this.#session.timeout = 0
    const prelude = this.#switchContexts(contexts)
    const blocked = listBlockedRelations(binding, contexts)
    // Nothing is prepared, because a plan that a migration has made stale would abort the whole transaction.
    const results = await this.#send(() => sql.batch([
      ...prelude,
      ...statements.map((text) => buildQuery(sql, text, query, 'unprepared')),
      ...buildBlockingQueries(sql, blocked)
    ]), blocked)
    return toResult(results.slice(prelude.length, prelude.length + statements.length))
  }

  async beginSavepoint (): Promise<Transaction> {
    // Savepoints form a stack, so rolling one back would silently undo a later one that had reported success.
    if (this.#hasSavepoint) {
      const message = 'A transaction can have one nested transaction at a time. Await each before the next'
      throw new TenancyError('UNSAFE_STATEMENT', message)
    }
    this.#hasSavepoint = true
    const session = this.#session
    const name = `tenancy_${++session.savepointCount}`
    await this.#sendCommand(`savepoint ${name}`).catch((error: unknown) => {
      this.#hasSavepoint = false
      throw error
    })

    const rollback = async (): Promise<void> => {
      await this.#sendCommand(`rollback to savepoint ${name}`).then(() => { session.failure = undefined }, () => {})
      this.#hasSavepoint = false
    }
    const commit = async (): Promise<void> => {
      await this.#sendCommand(`release savepoint ${name}`).catch(async (error: unknown) => {
        await rollback()
        throw error
      })
      this.#hasSavepoint = false
    }
    return new Transaction(session, { commit, rollback }, this)
  }

  async commit (): Promise<void> {
    if (this.#isEnded) throw transactionEnded()
    this.#isEnded = true
    await this.#ending.commit()
  }

  async rollback (): Promise<void> {
    if (this.#isEnded) return
    this.#isEnded = true
    await this.#ending.rollback()
  }

  get #isOpen (): boolean {
    return !this.#isEnded && (this.#parent === undefined || this.#parent.#isOpen)
  }

  /**
   * Returns the queries that set a statement's contexts. After the first switch, every statement sets all of them,
   * because a rollback to a savepoint restores earlier values without telling us.
   */
  #switchContexts (contexts: ScopeContexts | undefined): Array<PendingQuery<Row[]>> {
    const session = this.#session
    const initial = session.binding.contexts
    const wanted = contexts?.settings.length === 0 ? undefined : contexts
    if (wanted === initial && session.contextSettings === undefined) return []
    const values = new Map(wanted?.settings)
    const names = new Set([...session.contextSettings ?? new Map(initial?.settings).keys(), ...values.keys()])
    session.contextSettings = names
    return [buildSettingsQuery(session.sql, [...names].map((name) => [name, values.get(name) ?? '']))]
  }

  async #sendCommand (text: string): Promise<void> {
    await this.#send(() => this.#session.sql.unsafe(text))
  }

  async #send<T> (
    build: () => PromiseLike<T> & { execute?: () => unknown },
    blocked: readonly BlockedRelations[] = []
  ): Promise<T> {
    const session = this.#session
    if (!this.#isOpen) throw transactionEnded()
    if (session.connectionError !== undefined) throw session.connectionError
    session.binding.handle?.assertLive()
    try {
      const pending = build()
      // The driver would send the query only when it is awaited. It could then follow the COMMIT, and run as no tenant.
      pending.execute?.()
      return await session.connection.watch(pending, session.timeout)
    } catch (thrown) {
      const error = toRefusal(thrown, blocked) ?? thrown
      session.connectionError ??= session.connection.toConnectionError(thrown)
      if ((error as { code?: unknown }).code !== IN_FAILED_TRANSACTION) session.failure = error
      else if (session.failure !== undefined) throw session.failure
      throw session.connectionError ?? error
    }
  }
}

/** Commits the transaction if the work succeeds, and rolls it back if the work throws. */
export async function runInTransaction<T> (transaction: Ending, work: () => Promise<T>): Promise<T> {
  let result: T
  try {
    result = await work()
  } catch (error) {
    await transaction.rollback()
    throw error
  }
  await transaction.commit()
  return result
}

/**
 * Acquires a connection, and sends BEGIN together with the call that enters the tenant. `mode` is the SQL that follows
 * BEGIN. An `idleTimeout` of 0 means no limit.
 */
export async function beginTransaction (binding: Binding, mode = '', idleTimeout = 0): Promise<Transaction> {
  if (binding.transaction !== undefined) return await binding.transaction.beginSavepoint()
  const session = await openSession(binding)
  const { sql, connection } = session
  try {
    const batch = [sql.unsafe(`begin ${mode}`), buildEnterQuery(sql, binding)]
    if (idleTimeout !== 0) batch.push(sql.unsafe(`set local idle_in_transaction_session_timeout = ${idleTimeout}`))
    await connection.watch(sql.batch(batch), binding.timeout)
  } catch (error) {
    const connectionError = connection.toConnectionError(error) ?? toEnterError(error, 1)
    await rollBackSession(session, connectionError === undefined)
    throw connectionError ?? error
  }
  return new Transaction(session, {
    commit: () => commitSession(session),
    rollback: () => rollBackSession(session, true)
  })
}

/**
 * Wraps a transaction that the migration runner has begun and will end. Ending the result sends nothing, but `commit`
 * throws if a statement has failed.
 */
export function joinTransaction (binding: Binding, open: OpenTransaction): Transaction {
  const session: Session = { ...open, binding, savepointCount: 0, timeout: 0 }
  return new Transaction(session, {
    async commit () {
      if (session.failure !== undefined) throw session.failure
    },
    async rollback () {}
  })
}

async function openSession (binding: Binding): Promise<Session> {
  const { server, handle, timeout } = binding
  const connection = await server.acquire(binding.requester, binding)
  try {
    handle?.assertLive()
    const session: Session = { binding, connection, sql: await connection.sql.reserve(), savepointCount: 0, timeout }
    // Free the pool's slot as soon as the connection is lost, however long the app takes to end the transaction.
    connection.onLost = () => {
      session.connectionError ??= databaseUnavailable(new Error('The connection closed during a transaction'))
      server.pool.release(connection, false)
    }
    return session
  } catch (error) {
    const connectionError = connection.toConnectionError(error)
    server.pool.release(connection, connectionError === undefined)
    throw connectionError ?? error
  }
}

async function commitSession (session: Session): Promise<void> {
  const { binding, connection, sql } = session
  try {
    binding.handle?.assertLive()
    if (session.connectionError !== undefined) throw session.connectionError
    // Postgres answers the COMMIT of an aborted transaction with ROLLBACK, and not with an error.
    const { command } = await connection.watch(sql.unsafe('commit'), session.timeout)
    if (command !== 'COMMIT') {
      throw session.failure ?? new TenancyError('TRANSACTION_ENDED', 'The transaction was rolled back')
    }
  } catch (error) {
    const connectionError = connection.toConnectionError(error)
    await rollBackSession(session, connectionError === undefined)
    throw connectionError ?? error
  }
  closeSession(session, true)
}

async function rollBackSession (session: Session, isReusable: boolean): Promise<void> {
  const { binding, connection, sql } = session
  const isRolledBack = session.connectionError === undefined &&
    await connection.watch(sql.unsafe('rollback'), binding.timeout).then(() => true, () => false)
  closeSession(session, isReusable && isRolledBack)
}

function closeSession ({ binding, connection, sql, connectionError }: Session, isReusable: boolean): void {
  connection.onLost = undefined
  sql.release()
  binding.server.pool.release(connection, isReusable && connectionError === undefined)
}
