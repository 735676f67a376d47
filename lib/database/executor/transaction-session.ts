import type { PendingQuery, Row } from 'postgres'
import type { ScopeContexts } from '../../core/scope/contexts.js'
import type { TenancyError } from '../../shared/errors.js'
import type { Connection } from '../pool/connection.js'
import type { OpenTransaction } from '../pool/server.js'
import type { Binding } from './bindings.js'
import { buildBlockingQueries, listBlockedRelations, type BlockedRelations } from './blocked-relations.js'
import { toRefusal } from './errors.js'
import { takeResults } from './postgres-internals.js'
import { buildQuery, buildSettingsQuery, toResult, type QueryRequest } from './queries.js'
import { getReplyTimeout, type CheckedSql } from './raw-sql.js'
import { buildRefreshQueries, listRelationsBlockedInRefresh } from './refresh.js'
import { SavepointStack } from './savepoints.js'
import { buildShowTimeoutQuery, parseTimeout } from './statement-timeout.js'

const IN_FAILED_TRANSACTION = '25P02'

/** The connection of one transaction, and the state that the transaction shares with its savepoints. */
export class TransactionSession {
  readonly binding: Binding
  readonly sql: OpenTransaction['sql']
  readonly connection: Connection
  readonly savepoints: SavepointStack = new SavepointStack(() => this.#running > 0)
  /** The longest `statement_timeout` that the transaction has had, since a rollback can restore an earlier one. */
  timeout: number
  /** Whether the app made the transaction read-only, so that a refused write says nothing about the server. */
  isReadOnly = false
  /** Why the connection can no longer be used. */
  connectionError: TenancyError | undefined
  /** The error of the statement that aborted the transaction. */
  failure: unknown
  /** Set if a rollback to a savepoint has undone a statement that reported success. Nothing may be committed then. */
  lostStatementError: TenancyError | undefined
  /** Set once a statement has had other contexts than the BEGIN: the name of every context setting made so far. */
  #contextSettings: Set<string> | undefined
  #running = 0

  constructor (binding: Binding, { sql, connection }: OpenTransaction, timeout: number) {
    this.binding = binding
    this.sql = sql
    this.connection = connection
    this.timeout = timeout
  }

  /** Sends the statements before it returns. */
  async execute (query: QueryRequest, checked: CheckedSql, contexts: ScopeContexts | undefined): Promise<unknown> {
    const { sql, binding } = this
    this.isReadOnly ||= checked.maySetReadOnly || query.params.includes('transaction_read_only')
    const contextQueries = checked.isRollback === true ? [] : this.#switchContexts(contexts)
    const refresh = checked.refresh && buildRefreshQueries(sql, binding, checked.refresh)
    const blockedInRefresh = refresh === undefined ? [] : listRelationsBlockedInRefresh(binding)
    const blocked = [...listBlockedRelations(binding, contexts), ...blockedInRefresh]
    // Any statement can change the timeout, through a function. The watchdog must then allow the next one that long.
    const showsTimeout = this.timeout !== 0
    // Nothing is prepared, because a plan that a migration has made stale would abort the whole transaction.
    const batch = [
      ...contextQueries,
      ...refresh ?? checked.statements.map((text) => buildQuery(sql, text, query, 'unprepared')),
      ...buildBlockingQueries(sql, blocked),
      ...showsTimeout ? [buildShowTimeoutQuery(sql)] : []
    ]
    const timeout = getReplyTimeout(checked, this.timeout)
    const results = await this.#send(() => sql.batch(batch), timeout, blocked, query.isVerbatim)
    // A ROLLBACK TO SAVEPOINT has ended the failure, if there was one.
    this.failure = undefined
    if (showsTimeout) this.#raiseTimeout(parseTimeout(results.at(-1)))
    const first = contextQueries.length + (refresh === undefined ? 0 : 1)
    return toResult(takeResults(batch, results, first, checked.statements.length))
  }

  async sendCommand (text: string): Promise<void> {
    await this.#send(() => this.sql.unsafe(text), this.timeout)
  }

  #raiseTimeout (timeout: number): void {
    if (this.timeout === 0 || (timeout !== 0 && timeout <= this.timeout)) return
    this.timeout = timeout
    this.connection.extendWatch(timeout)
  }

  /**
   * Returns the queries that set a statement's contexts. After the first switch, every statement sets all of them,
   * because a rollback to a savepoint restores earlier values without telling us.
   */
  #switchContexts (contexts: ScopeContexts | undefined): Array<PendingQuery<Row[]>> {
    const initial = this.binding.contexts
    const wanted = contexts?.settings.length === 0 ? undefined : contexts
    if (wanted === initial && this.#contextSettings === undefined) return []
    const values = new Map(wanted?.settings)
    const names = new Set([...this.#contextSettings ?? new Map(initial?.settings).keys(), ...values.keys()])
    this.#contextSettings = names
    return [buildSettingsQuery(this.sql, [...names].map((name) => [name, values.get(name) ?? '']))]
  }

  async #send<T> (
    build: () => PromiseLike<T> & { execute?: () => unknown },
    timeout: number,
    blocked: readonly BlockedRelations[] = [],
    isVerbatim = false
  ): Promise<T> {
    if (this.connectionError !== undefined) throw this.connectionError
    this.binding.handle?.assertLive()
    try {
      // Statements that are sent together share one time limit, which has to suit the slowest of them.
      if (this.#running++ > 0) this.connection.extendWatch(timeout)
      const pending = build()
      // The driver would send the query only when it is awaited. It could then follow the COMMIT, and run as no tenant.
      pending.execute?.()
      return await this.connection.watch(pending, timeout)
    } catch (thrown) {
      // This transaction has failed, but the next one need not.
      this.binding.recovery?.grants.start(thrown, this.binding.location)
      const error = toRefusal(thrown, blocked) ?? thrown
      this.connectionError ??= this.connection.toConnectionError(thrown, this.isReadOnly)
      if ((error as { code?: unknown }).code !== IN_FAILED_TRANSACTION) this.failure = error
      else if (this.failure !== undefined && !isVerbatim) throw this.connectionError ?? this.failure
      throw this.connectionError ?? error
    } finally {
      this.#running--
    }
  }
}
