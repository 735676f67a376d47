import { drizzle } from 'drizzle-orm/postgres-js'
import postgres, { PostgresError, type Options, type Sql } from 'postgres'
import { isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { backoffMs, BEHIND_POOLER, given, withDefaults } from '../../shared/postgres/client-options.js'
import { Watchdog } from '../../shared/watchdog.js'
import type { ServerSettings } from '../settings.js'
import { SchemaPlans } from './connection-affinity.js'
import type { Pooled } from './connection-pool.js'

/** In seconds. */
const DEFAULTS: Options = {
  idle_timeout: 60,
  connect_timeout: 5,
  cancel_timeout: 1,
  backoff: (attempts) => backoffMs(attempts) / 1000,
  onnotice: () => {}
}
const CLOSE_WITHIN_SECONDS = 1
const SILENCE_MS = 2000
const NO_SUCH_DATABASE = '3D000'
/** Raised by the driver before it sends anything. */
const CALLER_FAULTS: readonly unknown[] = ['UNDEFINED_VALUE', 'MAX_PARAMETERS_EXCEEDED']

export interface Address {
  /** `null` for the database of the server's URL. */
  readonly database: string | null
  readonly isAdmin?: boolean
}

export function keyOf ({ database, isAdmin }: Address): string {
  return `${isAdmin === true ? 'admin' : 'owner'} ${database ?? ''}`
}

export interface ConnectionEvents {
  closed (connection: Connection): void
  wentSilent (): void
}

/** One connection, as a client of its own: the driver's pools cannot share a limit, or give way to each other. */
export class Connection implements Pooled {
  readonly key: string
  readonly sql: Sql
  /** Set by whoever must know at once that the connection is gone. */
  onLost: (() => void) | undefined
  readonly plans: SchemaPlans = new SchemaPlans()
  readonly #watchdog: Watchdog
  #closing: Promise<void> | undefined

  constructor (server: ServerSettings, address: Address, events: ConnectionEvents) {
    const isAdmin = address.isAdmin === true
    const url = isAdmin ? server.adminUrl ?? server.url : server.url
    const { user, username, password, ...shared } = server.options ?? {}
    this.key = keyOf(address)
    this.#watchdog = new Watchdog(() => {
      this.#closing ??= this.sql.end({ timeout: 0 }).catch(() => {})
      events.wentSilent()
    })
    this.sql = postgres(url, withDefaults(url, 'fastify-tenancy database', DEFAULTS, {
      ...given(isAdmin ? shared : { ...shared, user, username, password }),
      ...server.pooler !== undefined && !isAdmin && BEHIND_POOLER,
      // The admin URL may name another database, such as `postgres`.
      database: address.database ?? (isAdmin ? postgres(server.url).options.database ?? undefined : undefined),
      max: 1,
      // Looking types up takes a second connection, outside the budget. Drizzle reads arrays of its own types from
      // text.
      fetch_types: false,
      onclose: () => {
        this.onLost?.()
        events.closed(this)
      }
    }))
    // Drizzle reads dates and JSON itself, and this is how it switches the driver's handling of them off.
    drizzle(this.sql)
  }

  get isClosed (): boolean {
    return this.#closing !== undefined
  }

  /**
   * Destroys the connection if the server says nothing for `ms` and a little more, where TCP would wait for many
   * minutes. 0 is no limit.
   */
  watch<T, Result = T> (query: PromiseLike<T>, ms: number, map?: (value: T) => Result): Promise<Result> {
    const watchdog = ms === 0 ? undefined : this.#watchdog
    watchdog?.start(ms + SILENCE_MS)
    return query.then((value) => {
      watchdog?.stop()
      return map === undefined ? value : map(value)
    }, (error: unknown) => {
      watchdog?.stop()
      throw error
    }) as Promise<Result>
  }

  async close (): Promise<void> {
    this.#closing ??= this.sql.end({ timeout: CLOSE_WITHIN_SECONDS }).catch(() => {})
    await this.#closing
  }

  /**
   * A coded error if the fault is the connection's and not the statement's, in which case it must not be used again.
   */
  faultOf (error: unknown): TenancyError | undefined {
    if (error instanceof TenancyError || !isObject(error) || CALLER_FAULTS.includes(error.code)) return undefined
    if (error instanceof PostgresError && error.code === NO_SUCH_DATABASE && error.severity === 'FATAL') {
      return new TenancyError('NOT_PROVISIONED', 'The database does not exist', { cause: error })
    }
    const isLost = error instanceof PostgresError
      ? error.severity === 'FATAL' || error.code.startsWith('08')
      : this.sql.stats.connections === 0 || /^(?:CONNECTION_|QUERY_TIMEOUT)/.test(String(error.code))
    return isLost ? unavailable(error) : undefined
  }
}

export function unavailable (cause: unknown): TenancyError {
  return new TenancyError('DATABASE_UNAVAILABLE', 'The database is unavailable', { cause, retryAfter: 1 })
}
