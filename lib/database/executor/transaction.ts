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
interface TransactionState extends OpenTransaction {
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
  readonly #state: TransactionState
  readonly #ending: Ending
  readonly #parent: Transaction | undefined
  #isEnded = false
  #hasSavepoint = false

  constructor (state: TransactionState, ending: Ending, parent?: Transaction) {
    this.#state = state
    this.#ending = ending
    this.#parent = parent
  }

  async execute (query: QueryRequest, contexts: ScopeContexts | undefined): Promise<unknown> {
    const { sql, binding } = this.#state
    const { statements, isPreparable } = checkSql(query.text)
    // The app is setting its own timeout, whose value only the server knows. So the watchdog must not enforce ours.
    if (!isPreparable && /statement_timeout/i.test(query.text)) this.#state.timeout = 0
    const contextQueries = this.#switchContexts(contexts)
    const blocked = listBlockedRelations(binding, contexts)
    // Nothing is prepared, because a plan that a migration has made stale would abort the whole transaction.
    const results = await this.#send(() => sql.batch([
      ...contextQueries,
      ...statements.map((text) => buildQuery(sql, text, query, 'unprepared')),
      ...buildBlockingQueries(sql, blocked)
    ]), blocked)
    return toResult(results.slice(contextQueries.length, contextQueries.length + statements.length))
  }

  async beginSavepoint (): Promise<Transaction> {
    // Savepoints form a stack, so rolling one back would silently undo a later one that had reported success.
    if (this.#hasSavepoint) {
      const message = 'A transaction can have one nested transaction at a time. Await each before the next'
      throw new TenancyError('UNSAFE_STATEMENT', message)
    }
    this.#hasSavepoint = true
    const state = this.#state
    const name = `tenancy_${++state.savepointCount}`
    await this.#sendCommand(`savepoint ${name}`).catch((error: unknown) => {
      this.#hasSavepoint = false
      throw error
    })

    const rollback = async (): Promise<void> => {
      await this.#sendCommand(`rollback to savepoint ${name}`).then(() => { state.failure = undefined }, () => {})
      this.#hasSavepoint = false
    }
    const commit = async (): Promise<void> => {
      await this.#sendCommand(`release savepoint ${name}`).catch(async (error: unknown) => {
        await rollback()
        throw error
      })
      this.#hasSavepoint = false
    }
    return new Transaction(state, { commit, rollback }, this)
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
    const state = this.#state
    const initial = state.binding.contexts
    const wanted = contexts?.settings.length === 0 ? undefined : contexts
    if (wanted === initial && state.contextSettings === undefined) return []
    const values = new Map(wanted?.settings)
    const names = new Set([...state.contextSettings ?? new Map(initial?.settings).keys(), ...values.keys()])
    state.contextSettings = names
    return [buildSettingsQuery(state.sql, [...names].map((name) => [name, values.get(name) ?? '']))]
  }

  async #sendCommand (text: string): Promise<void> {
    await this.#send(() => this.#state.sql.unsafe(text))
  }

  async #send<T> (
    build: () => PromiseLike<T> & { execute?: () => unknown },
    blocked: readonly BlockedRelations[] = []
  ): Promise<T> {
    const state = this.#state
    if (!this.#isOpen) throw transactionEnded()
    if (state.connectionError !== undefined) throw state.connectionError
    state.binding.handle?.assertLive()
    try {
      const pending = build()
      // The driver would send the query only when it is awaited. It could then follow the COMMIT, and run as no tenant.
      pending.execute?.()
      return await state.connection.watch(pending, state.timeout)
    } catch (thrown) {
      const error = toRefusal(thrown, blocked) ?? thrown
      state.connectionError ??= state.connection.toConnectionError(thrown)
      if ((error as { code?: unknown }).code !== IN_FAILED_TRANSACTION) state.failure = error
      else if (state.failure !== undefined) throw state.failure
      throw state.connectionError ?? error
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
  const state = await reserveConnection(binding)
  const { sql, connection } = state
  try {
    const batch = [sql.unsafe(`begin ${mode}`), buildEnterQuery(sql, binding)]
    if (idleTimeout !== 0) batch.push(sql.unsafe(`set local idle_in_transaction_session_timeout = ${idleTimeout}`))
    await connection.watch(sql.batch(batch), binding.timeout)
  } catch (error) {
    const discardReason = connection.toConnectionError(error) ?? toEnterError(error, 1)
    await sendRollback(state, discardReason === undefined)
    throw discardReason ?? error
  }
  return new Transaction(state, {
    commit: () => sendCommit(state),
    rollback: () => sendRollback(state, true)
  })
}

/**
 * Wraps a transaction that the migration runner has begun and will end. Its `commit` and `rollback` send no SQL, but
 * `commit` throws if a statement has failed.
 */
export function joinTransaction (binding: Binding, open: OpenTransaction): Transaction {
  const state: TransactionState = { ...open, binding, savepointCount: 0, timeout: 0 }
  return new Transaction(state, {
    async commit () {
      if (state.failure !== undefined) throw state.failure
    },
    async rollback () {}
  })
}

async function reserveConnection (binding: Binding): Promise<TransactionState> {
  const { server, handle, timeout } = binding
  const connection = await server.acquire(binding.requester, binding)
  try {
    handle?.assertLive()
    const sql = await connection.sql.reserve()
    const state: TransactionState = { binding, connection, sql, savepointCount: 0, timeout }
    // Free the pool's slot as soon as the connection is lost, however long the app takes to end the transaction.
    connection.onLost = () => {
      state.connectionError ??= databaseUnavailable(new Error('The connection closed during a transaction'))
      server.pool.release(connection, false)
    }
    return state
  } catch (error) {
    const connectionError = connection.toConnectionError(error)
    server.pool.release(connection, connectionError === undefined)
    throw connectionError ?? error
  }
}

async function sendCommit (state: TransactionState): Promise<void> {
  const { binding, connection, sql } = state
  try {
    binding.handle?.assertLive()
    if (state.connectionError !== undefined) throw state.connectionError
    // Postgres answers the COMMIT of an aborted transaction with ROLLBACK, and not with an error.
    const { command } = await connection.watch(sql.unsafe('commit'), state.timeout)
    if (command !== 'COMMIT') {
      throw state.failure ?? new TenancyError('TRANSACTION_ENDED', 'The transaction was rolled back')
    }
  } catch (error) {
    const connectionError = connection.toConnectionError(error)
    await sendRollback(state, connectionError === undefined)
    throw connectionError ?? error
  }
  releaseConnection(state, true)
}

async function sendRollback (state: TransactionState, isReusable: boolean): Promise<void> {
  const { binding, connection, sql } = state
  const isRolledBack = state.connectionError === undefined &&
    await connection.watch(sql.unsafe('rollback'), binding.timeout).then(() => true, () => false)
  releaseConnection(state, isReusable && isRolledBack)
}

function releaseConnection (state: TransactionState, isReusable: boolean): void {
  const { binding, connection, sql, connectionError } = state
  connection.onLost = undefined
  sql.release()
  binding.server.pool.release(connection, isReusable && connectionError === undefined)
}
