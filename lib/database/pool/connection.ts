import postgres, { PostgresError, type Options, type Sql } from 'postgres'
import { isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import {
  backoffMs,
  BEHIND_POOLER,
  omitUndefined,
  toPoolerError,
  withDefaults
} from '../../shared/postgres/client-options.js'
import {
  expectsReadOnly,
  isRefusedWrite,
  READ_ONLY_LIFETIME_MS,
  reportsReadOnly
} from '../../shared/postgres/read-only.js'
import { Watchdog } from '../../shared/watchdog.js'
import type { ServerSettings } from '../settings.js'
import { PreparedStatementSet } from './connection-affinity.js'
import type { PooledConnection } from './connection-pool.js'
import { disableConversions } from './raw-types.js'

/** Times are in seconds. */
const DEFAULTS: Options = {
  idle_timeout: 60,
  connect_timeout: 5,
  cancel_timeout: 1,
  backoff: (attempts) => backoffMs(attempts) / 1000,
  onnotice: () => {}
}
const CLOSE_TIMEOUT_SECONDS = 1
/** How long after a statement's timeout the server may take to report that timeout. */
const REPLY_GRACE_MS = 2000
const URL_WITH_PASSWORD = /^[^/]*\/\/[^/:]*:[^/]+@|[?&]password=[^&]/
const NO_SUCH_DATABASE = '3D000'
/** A standby refuses a serializable or a read-write transaction with this code. */
const NOT_SUPPORTED = '0A000'
/** The driver raises these before it sends anything, so they say nothing about the connection. */
const CALLER_ERRORS: readonly unknown[] = ['UNDEFINED_VALUE', 'MAX_PARAMETERS_EXCEEDED']

/** Which of a server's databases to connect to, and as whom. */
export interface Endpoint {
  /** `null` for the server's main database, which is the one in its URL. */
  readonly database: string | null
  /** Whether to connect through `adminUrl`. */
  readonly isAdmin?: boolean
}

export const MAIN_DATABASE: Endpoint = { database: null }

export function toPoolKey ({ database, isAdmin }: Endpoint): string {
  return `${isAdmin === true ? 'admin' : 'owner'} ${database ?? ''}`
}

export function databaseUnavailable (cause: unknown): TenancyError {
  return new TenancyError('DATABASE_UNAVAILABLE', 'The database is unavailable', { cause, retryAfter: 1 })
}

export interface ConnectionListener {
  /** The connection has logged in. */
  onOpen (connection: Connection): void
  /** The connection has closed or expired. */
  onEnd (connection: Connection): void
  /** The server did not reply in time, or it refused a write. Its other connections are likely to do the same. */
  onServerFault (): void
  /** A query failed because its connection could not be opened, was lost, or leads to a read-only server. */
  onFailure (): void
}

/**
 * One connection. Each is a postgres.js client of its own, because the driver's pools serve one database each and
 * cannot share a limit.
 */
export class Connection implements PooledConnection {
  readonly key: string
  readonly sql: Sql
  readonly preparedStatements: PreparedStatementSet = new PreparedStatementSet()
  /** A transaction sets this, to learn at once that its connection has closed. */
  onLost: (() => void) | undefined
  /** Set soon after the connection turns out to be read-only. The pool then closes it as soon as it is idle. */
  isExpired = false
  readonly #listener: ConnectionListener
  readonly #watchdog: Watchdog
  #expiry: NodeJS.Timeout | undefined
  #closing: Promise<void> | undefined

  constructor (server: ServerSettings, endpoint: Endpoint, listener: ConnectionListener) {
    const isAdmin = endpoint.isAdmin === true
    const url = isAdmin ? server.adminUrl ?? server.url : server.url
    const { user, username, password, ...withoutCredentials } = server.options ?? {}
    const hasPassword = URL_WITH_PASSWORD.test(url) || (!isAdmin && Boolean(password))
    this.key = toPoolKey(endpoint)
    this.#listener = listener
    this.#watchdog = new Watchdog(() => {
      this.#closing ??= this.sql.end({ timeout: 0 }).catch(() => {})
      listener.onServerFault()
    })
    this.sql = postgres(url, withDefaults(url, 'fastify-tenancy database', DEFAULTS, {
      ...omitUndefined(isAdmin ? withoutCredentials : server.options),
      // The driver would take an empty string for no password, and look in the environment.
      ...server.usesOnlyOwnPassword === true && !hasPassword && { password: () => '' },
      ...server.pooler !== undefined && !isAdmin && BEHIND_POOLER,
      // The admin URL may name another database, such as `postgres`.
      database: endpoint.database ?? (isAdmin ? postgres(server.url).options.database ?? undefined : undefined),
      max: 1,
      // Fetching types would open a second connection, outside the pool's limit. Arrays of an app's own types therefore
      // arrive as text.
      fetch_types: false,
      onparameter: (name, value) => {
        if (name === 'server_version') listener.onOpen(this)
        if (reportsReadOnly(name, value) && this.mustBeWritable) this.#expireSoon()
      },
      onclose: () => {
        this.onLost?.()
        listener.onEnd(this)
      }
    }))
    disableConversions(this.sql)
  }

  get isClosed (): boolean {
    return this.#closing !== undefined
  }

  get mustBeWritable (): boolean {
    return !expectsReadOnly(this.sql.options)
  }

  /**
   * Awaits a query, and destroys the connection if the server has not replied shortly after `ms`. TCP alone would wait
   * for many minutes. 0 means no limit. `map` transforms the result without the cost of another promise.
   */
  watch<T, Result = T> (query: PromiseLike<T>, ms: number, map?: (value: T) => Result): Promise<Result> {
    const watchdog = ms === 0 ? undefined : this.#watchdog
    watchdog?.start(ms + REPLY_GRACE_MS)
    return query.then((value) => {
      watchdog?.stop()
      return map === undefined ? value : map(value)
    }, (error: unknown) => {
      watchdog?.stop()
      throw error
    }) as Promise<Result>
  }

  /** Raises the time limit of the queries that are being watched. 0 means no limit. */
  extendWatch (ms: number): void {
    this.#watchdog.extend(ms === 0 ? Infinity : ms + REPLY_GRACE_MS)
  }

  async close (): Promise<void> {
    clearTimeout(this.#expiry)
    this.#closing ??= this.sql.end({ timeout: CLOSE_TIMEOUT_SECONDS }).catch(() => {})
    await this.#closing
  }

  /**
   * Returns a coded error if a query failed because of the connection, which must then not be used again. Returns
   * `undefined` if the statement itself failed. `isReadOnlyWanted` says that the app made its transaction read-only.
   */
  toConnectionError (error: unknown, isReadOnlyWanted = false): TenancyError | undefined {
    if (error instanceof TenancyError || !isObject(error) || CALLER_ERRORS.includes(error.code)) return undefined
    if (error instanceof PostgresError && error.code === NO_SUCH_DATABASE && error.severity === 'FATAL') {
      this.#listener.onFailure()
      return new TenancyError('NOT_PROVISIONED', 'The database does not exist', { cause: error })
    }
    if (!isReadOnlyWanted && this.#isRefusalToWrite(error)) {
      this.#listener.onServerFault()
      this.#listener.onFailure()
      return new TenancyError('DATABASE_UNAVAILABLE', 'The database is read-only', { cause: error, retryAfter: 1 })
    }
    // A pooler's errors name no routine. Postgres uses that class of codes for a wrong number of parameters too.
    const isLost = error instanceof PostgresError
      ? error.severity === 'FATAL' || (error.code.startsWith('08') && error.routine === undefined)
      : this.sql.stats.connections === 0 || /^(?:CONNECTION_|QUERY_TIMEOUT)/.test(String(error.code))
    if (isLost) this.#listener.onFailure()
    return isLost ? databaseUnavailable(error) : toPoolerError(error, 'the database server')
  }

  #isRefusalToWrite (error: Record<string, unknown>): boolean {
    const isStandby = this.sql.parameters.in_hot_standby === 'on'
    const isRefusedMode = isStandby && error.code === NOT_SUPPORTED && /_check_hook$/.test(String(error.routine))
    return this.mustBeWritable && (isRefusedWrite(error) || isRefusedMode)
  }

  #expireSoon (): void {
    this.#expiry ??= setTimeout(() => {
      this.isExpired = true
      this.#listener.onEnd(this)
    }, READ_ONLY_LIFETIME_MS).unref()
  }
}
