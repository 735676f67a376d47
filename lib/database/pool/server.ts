import type { ReservedSql, Sql } from 'postgres'
import type { ServerSettings } from '../settings.js'
import { Connection, MAIN_DATABASE, toPoolKey, type ConnectionListener, type Endpoint } from './connection.js'
import { ConnectionPool } from './connection-pool.js'
import { BACKGROUND, type Purpose, type Requester, type ShareOptions } from './fair-shares.js'

const BACKGROUND_ACQUIRE_TIMEOUT_MS = 120_000

/** Clears what a tenant left in the session. Its temporary table could otherwise hide a real table or a catalogue. */
export const RESET_SESSION = 'close all; reset all; reset role; discard temp; set client_encoding = utf8'

export interface ServerInfo {
  /** The user of `url`, who owns the tables. */
  readonly user: string
  /** The name of the main database. */
  readonly database: string
  /** As `server_version_num`, such as 150004. */
  readonly version: number
}

export interface AcquireOptions {
  /** The connection on which the requester's statements are prepared. */
  readonly preferred?: Connection
  /** The option `acquireTimeout` by default. */
  readonly timeout?: number
  /** `statement` by default. */
  readonly purpose?: Purpose
  readonly share?: ShareOptions
}

/** A transaction that is open on a connection. */
export interface OpenTransaction {
  readonly sql: ReservedSql
  readonly connection: Connection
}

type Rows = Array<Record<string, unknown>>

/** `results` has the rows of each statement that was sent with the BEGIN, and ends with those of `prelude`. */
type TransactionWork<T> = (sql: ReservedSql, results: readonly Rows[], connection: Connection) => Promise<T>

/** Of the driver's options only the credentials count, since others may be new objects at each lookup. */
function isSame (one: ServerSettings, other: ServerSettings): boolean {
  const toComparable = ({ options, ...rest }: ServerSettings): string =>
    JSON.stringify([rest, options?.user, options?.username, options?.password])
  return toComparable(one) === toComparable(other)
}

/** One Postgres server and its pool. The `with…` methods run the plugin's own SQL, as the user who logged in. */
export class Server {
  readonly name: string
  readonly pool: ConnectionPool<Connection> = new ConnectionPool(0, 0)
  readonly #acquireTimeout: number
  #settings: ServerSettings | undefined
  #info: Promise<ServerInfo> | undefined
  readonly #listener: ConnectionListener = {
    onOpen: (connection) => this.pool.markOpen(connection),
    onEnd: (connection) => this.pool.closeIdle((idle) => idle === connection),
    // In a failover all connections go bad together, and each idle one would otherwise fail a request of its own.
    onServerFault: () => this.pool.closeIdle(),
    onFailure: () => this.onConnectionFailure()
  }

  /** A subclass that passes no settings must call `configure` before it acquires a connection. */
  constructor (name: string, settings: ServerSettings | undefined, acquireTimeout: number) {
    this.name = name
    this.#acquireTimeout = acquireTimeout
    if (settings !== undefined) this.configure(settings)
  }

  /** Known once the server has been used. Before that, call `loadSettings`. */
  get settings (): ServerSettings {
    if (this.#settings === undefined) throw new Error(`The options of the server ${this.name} have not been loaded`)
    return this.#settings
  }

  async loadSettings (): Promise<ServerSettings> {
    return this.settings
  }

  get hasAdmin (): boolean {
    return this.settings.adminUrl !== undefined
  }

  /** The caller must pass the connection to `pool.release()`. */
  acquire (
    requester: Requester,
    endpoint: Endpoint,
    { preferred, timeout = this.#acquireTimeout, purpose = 'statement', share }: AcquireOptions = {}
  ): Connection | Promise<Connection> {
    const open = (): Connection => new Connection(this.settings, endpoint, this.#listener)
    return this.pool.acquire({ requester, key: toPoolKey(endpoint), open, preferred, timeout, purpose, share })
  }

  /**
   * Runs work that keeps no state in its session. The work must not acquire a second connection. Pass a `requester`
   * for quick work that a tenant's statement may be waiting on: the work then has a time limit.
   */
  async withClient<T> (
    endpoint: Endpoint,
    work: (sql: Sql, connection: Connection) => Promise<T>,
    requester?: Requester
  ): Promise<T> {
    const isBackground = requester === undefined
    const connection = isBackground
      ? await this.acquire(BACKGROUND, endpoint, { timeout: BACKGROUND_ACQUIRE_TIMEOUT_MS })
      : await this.acquire(requester, endpoint)
    let isReusable = true
    try {
      return await connection.watch(work(connection.sql, connection), isBackground ? 0 : this.#acquireTimeout)
    } catch (error) {
      const connectionError = connection.toConnectionError(error)
      isReusable = connectionError === undefined
      throw connectionError ?? error
    } finally {
      this.pool.release(connection, isReusable)
    }
  }

  /**
   * Runs work on one session. The driver does not reconnect during the work, and it closes the session if the work
   * leaves a transaction open.
   */
  async withSession<T> (
    endpoint: Endpoint,
    work: (sql: ReservedSql, connection: Connection) => Promise<T>
  ): Promise<T> {
    return await this.withClient(endpoint, async (client, connection) => {
      const sql = await client.reserve()
      try {
        return await work(sql, connection)
      } finally {
        sql.release()
      }
    })
  }

  /** Runs work in one transaction, on a session that has been reset. `prelude` is SQL to send along with the BEGIN. */
  async withTransaction<T> (endpoint: Endpoint, prelude: string, work: TransactionWork<T>): Promise<T> {
    return await this.withSession(endpoint, async (sql, connection) => {
      try {
        // JIT compilation can take seconds for a query of the catalogues.
        const results = await sql.unsafe<Rows[]>(
          `begin isolation level read committed; ${RESET_SESSION}; set local jit = off; ${prelude}`
        )
        const result = await work(sql, results, connection)
        // COMMIT has its own round trip. Postgres would otherwise commit a slow migration after its process was killed.
        await sql.unsafe('commit')
        return result
      } catch (error) {
        await sql.unsafe('rollback').catch(() => {})
        throw error
      }
    })
  }

  /** Runs SQL that has no parameters, and that may be several statements. */
  async execute (endpoint: Endpoint, text: string): Promise<void> {
    await this.withClient(endpoint, async (sql) => await sql.unsafe(text))
  }

  /** The result is cached, unless the query fails. */
  async getInfo (): Promise<ServerInfo> {
    this.#info ??= this.withClient(MAIN_DATABASE, async (sql) => {
      const [info] = await sql<[ServerInfo]>`
        select current_user::text as user, current_database()::text as database,
          current_setting('server_version_num')::int as version`
      return info
    }, Symbol('server info'))
    return await this.#info.catch((error: unknown) => {
      this.#info = undefined
      throw error
    })
  }

  /** If the settings differ from the earlier ones, each open connection is closed as soon as it is idle. */
  protected configure (settings: ServerSettings): void {
    const previous = this.#settings
    this.#settings = settings
    if (previous !== undefined && !isSame(previous, settings)) {
      this.#info = undefined
      this.pool.expireAll()
    }
    this.pool.setLimits(settings.maxConnections, settings.maxConnectionsPerTenant)
  }

  /** A connection could not be opened, or was lost. */
  protected onConnectionFailure (): void {}
}
