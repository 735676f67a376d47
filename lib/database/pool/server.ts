import type { ReservedSql, Sql } from 'postgres'
import type { ServerSettings } from '../settings.js'
import { Connection, keyOf, type Address, type ConnectionEvents } from './connection.js'
import { Budget } from './connection-pool.js'
import type { Holder } from './wait-queue.js'

/** The plugin's own work takes its turn as if it were one more tenant. */
const HOUSEKEEPING = Symbol('housekeeping')
const HOUSEKEEPING_WAIT_MS = 120_000
/** A tenant's temporary table would otherwise stand in for a real one, or for a catalogue. */
export const FORGET_TENANT = 'close all; reset all; reset role; discard temp; set client_encoding = utf8'

export interface Identity {
  readonly user: string
  readonly database: string
  readonly version: number
}

type Rows = Array<Record<string, unknown>>

interface Opened {
  /** The rows of the last statement of the opening, and of the one before it. */
  readonly last: Rows
  readonly previous: Rows
}

type TransactionWork<T> = (sql: ReservedSql, opened: Opened, connection: Connection) => Promise<T>

export class Server {
  readonly name: string
  readonly settings: ServerSettings
  readonly budget: Budget<Connection>
  readonly #acquireTimeout: number
  #identity: Promise<Identity> | undefined
  readonly #events: ConnectionEvents = {
    closed: (connection) => this.budget.dropIdle((idle) => idle === connection),
    // Connections go silent together, as in a failover, and each would otherwise cost a request its whole timeout.
    wentSilent: () => this.budget.dropIdle(() => true)
  }

  constructor (name: string, settings: ServerSettings, acquireTimeout: number) {
    this.name = name
    this.settings = settings
    this.budget = new Budget(settings.maxConnections, settings.maxConnectionsPerTenant)
    this.#acquireTimeout = acquireTimeout
  }

  get hasAdmin (): boolean {
    return this.settings.adminUrl !== undefined
  }

  take (
    holder: Holder,
    address: Address,
    favourite?: Connection,
    timeout: number = this.#acquireTimeout
  ): Connection | Promise<Connection> {
    return this.budget.take({
      holder,
      key: keyOf(address),
      open: () => new Connection(this.settings, address, this.#events),
      favourite,
      timeout
    })
  }

  /**
   * Lends a whole client to work that keeps nothing in its session. It must not ask for a second. With a `holder`, a
   * request may be waiting on it.
   */
  async use<T> (address: Address, work: (sql: Sql, connection: Connection) => Promise<T>, holder?: Holder): Promise<T> {
    const connection = await (holder === undefined
      ? this.take(HOUSEKEEPING, address, undefined, HOUSEKEEPING_WAIT_MS)
      : this.take(holder, address))
    let isReusable = true
    try {
      return await connection.watch(work(connection.sql, connection), holder === undefined ? 0 : this.#acquireTimeout)
    } catch (error) {
      const fault = connection.faultOf(error)
      isReusable = fault === undefined
      throw fault ?? error
    } finally {
      this.budget.give(connection, isReusable)
    }
  }

  /** One transaction as the owner, on a session that holds nothing of a tenant's. `opening` is sent with its BEGIN. */
  async transact<T> (address: Address, opening: string, work: TransactionWork<T>): Promise<T> {
    return await this.session(address, async (sql, connection) => await inTransaction(sql, connection, opening, work))
  }

  /** The driver does not reconnect beneath the work, and closes a session that is left in a transaction. */
  async session<T> (address: Address, work: (sql: ReservedSql, connection: Connection) => Promise<T>): Promise<T> {
    return await this.use(address, async (client, connection) => {
      const sql = await client.reserve()
      try {
        return await work(sql, connection)
      } finally {
        sql.release()
      }
    })
  }

  /** Asked once, and again after a failure. */
  async identity (): Promise<Identity> {
    this.#identity ??= this.use({ database: null }, async (sql) => {
      const [row] = await sql<[Identity]>`
        select current_user::text as user, current_database()::text as database, current_setting('server_version_num')::int as version`
      return row
    }, Symbol('identity'))
    return await this.#identity.catch((error: unknown) => {
      this.#identity = undefined
      throw error
    })
  }
}

/** JIT is off, since it can take seconds over a query of the catalogues. */
async function inTransaction<T> (
  sql: ReservedSql,
  connection: Connection,
  opening: string,
  work: TransactionWork<T>
): Promise<T> {
  try {
    const results = await sql.unsafe<Rows[]>(
      `begin isolation level read committed; ${FORGET_TENANT}; set local jit = off; ${opening}`
    )
    const result = await work(sql, { last: results.at(-1) ?? [], previous: results.at(-2) ?? [] }, connection)
    // Never sent along with the work: Postgres would then commit a slow migration whose runner had been killed.
    await sql.unsafe('commit')
    return result
  } catch (error) {
    await sql.unsafe('rollback').catch(() => {})
    throw error
  }
}
