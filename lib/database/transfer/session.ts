import { pipeline } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import type { ReservedSql, Row, RowList, Sql } from 'postgres'
import { hasCode } from '../../shared/errors.js'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import type { Connection } from '../pool/connection.js'
import { RESET_SESSION, type Server } from '../pool/server.js'
import { buildTenantLockKeys } from '../sql/fences.js'
import { buildSetClauses, TEXT_SETTINGS } from '../sql/text-settings.js'
import { failed } from './errors.js'

/** JIT compilation can take seconds for a query of the catalogues. */
const TRANSACTION_SETTINGS = {
  ...TEXT_SETTINGS,
  jit: 'off',
  row_security: 'on',
  statement_timeout: '0',
  idle_in_transaction_session_timeout: '0'
}
const ACQUIRE_TIMEOUT_MS = 120_000
const STATUS_ATTEMPTS = 20
const STATUS_PAUSE_MS = 500
const CHUNK_BYTES = 256 * 1024

/** A location, and the tenant whose rows are read or written there. */
export interface TenantLocation extends Location {
  readonly tenantId: string
}

type IsolationLevel = 'read committed' | 'repeatable read'

/** One connection that a transfer keeps for several transactions, as the owner role. An abort cancels its statement. */
export class Session {
  readonly sql: ReservedSql
  readonly location: TenantLocation
  readonly #cluster: Cluster
  readonly #server: Server
  readonly connection: Connection
  readonly #signal: AbortSignal
  #isInTransaction = false
  #isReusable = true

  private constructor (
    cluster: Cluster,
    location: TenantLocation,
    connection: Connection,
    sql: ReservedSql,
    signal: AbortSignal
  ) {
    this.sql = sql
    this.location = location
    this.connection = connection
    this.#cluster = cluster
    this.#server = cluster.getServer(location.server)
    this.#signal = signal
    signal.addEventListener('abort', this.#destroy)
  }

  /** The caller must call `close()`. */
  static async open (cluster: Cluster, location: TenantLocation, given?: AbortSignal): Promise<Session> {
    const signal = given ?? new AbortController().signal
    signal.throwIfAborted()
    const server = cluster.getServer(location.server)
    const connection = await server.acquire(Symbol('transfer'), location, { timeout: ACQUIRE_TIMEOUT_MS })
    try {
      return new Session(cluster, location, connection, await connection.sql.reserve(), signal)
    } catch (error) {
      const connectionError = connection.toConnectionError(error)
      server.pool.release(connection, false)
      throw connectionError ?? error
    }
  }

  /** Opens a session for the work, and closes it afterwards. */
  static async use<T> (
    cluster: Cluster,
    location: TenantLocation,
    signal: AbortSignal | undefined,
    work: (session: Session) => Promise<T>
  ): Promise<T> {
    const session = await Session.open(cluster, location, signal)
    try {
      return await work(session)
    } finally {
      await session.close()
    }
  }

  get systemSchema (): string {
    return this.#cluster.settings.systemSchema
  }

  get lockTimeout (): number {
    return this.#cluster.settings.lockTimeout
  }

  /**
   * Begins a transaction that has the tenant's id and search path. In `repeatable read` this takes its snapshot, after
   * it has run `lockSql`. Its commit is durable even where the app's are not, since the other server relies on it.
   */
  async begin (level: IsolationLevel, lockSql = ''): Promise<void> {
    const cluster = this.#cluster
    this.#isInTransaction = true
    // A move waits for each transaction that holds no tenant's lock (see pause.ts), so this takes that of the empty id.
    await this.query(`begin isolation level ${level}; ${RESET_SESSION};
      ${buildSetClauses('set local', TRANSACTION_SETTINGS).join('; ')}; ${cluster.lockTimeoutSql}; ${lockSql};
      ${cluster.buildTenantSettingsSql(this.location, this.location.tenantId)},
        pg_try_advisory_xact_lock_shared(${buildTenantLockKeys(cluster.settings.systemSchema, '')}),
        (select set_config(name, '0', true) from pg_settings where name = 'transaction_timeout'),
        (select set_config('synchronous_commit', 'local', true) where current_setting('synchronous_commit') = 'off')`)
  }

  /** SQL that gives the transaction back the settings with which the app's own statements run. */
  buildAppSettingsSql (): string {
    return Object.keys(TEXT_SETTINGS).map((name) => `set local ${name} to default`).join('; ')
  }

  /** An abort that comes once the COMMIT has been sent does not interrupt it. */
  async commit (): Promise<void> {
    this.#signal.throwIfAborted()
    this.#signal.removeEventListener('abort', this.#destroy)
    const { command } = await this.#mapErrors(this.sql.unsafe('commit'))
    this.#isInTransaction = false
    this.#signal.addEventListener('abort', this.#destroy)
    if (command !== 'COMMIT') throw new Error('The transaction was rolled back')
  }

  /** For a transaction whose outcome the caller must know. If the reply to its COMMIT is lost, Postgres is asked. */
  async commitOrFindOut (): Promise<void> {
    const [{ id } = { id: '' }] = await this.query<{ id: string }>('select pg_current_xact_id()::text as id')
    try {
      return await this.commit()
    } catch (cause) {
      if (!hasCode(cause, 'DATABASE_UNAVAILABLE')) throw cause
      for (let attempt = 0; attempt < STATUS_ATTEMPTS; attempt++, await sleep(STATUS_PAUSE_MS)) {
        const ask = async (sql: Sql): Promise<Row[]> => await sql`select pg_xact_status(${id}::text::xid8) as status`
        const [row] = await this.#server.withClient(this.location, ask, Symbol('status')).catch(() => [])
        if (row?.status === 'committed') return
        if (row?.status === 'aborted') throw cause
      }
      throw failed('The connection was lost during the commit, so the tables may be old or new. Run it again', cause)
    }
  }

  async rollback (): Promise<void> {
    await this.query('rollback')
    this.#isInTransaction = false
  }

  /** After a failure, the session can only be closed. */
  async transaction<T> (level: IsolationLevel, work: () => Promise<T>): Promise<T> {
    await this.begin(level)
    const result = await work()
    await this.commit()
    return result
  }

  /** The text may be several statements. */
  async query<T extends object = Row> (text: string): Promise<RowList<T[]>> {
    this.#signal.throwIfAborted()
    return await this.#mapErrors(this.sql.unsafe<T[]>(text).signal(this.#signal))
  }

  /** Reads the result of a query as CSV, with a first line that names the columns. */
  async * copyOut (select: string): AsyncGenerator<Uint8Array> {
    this.#signal.throwIfAborted()
    // If the reader stops early, Postgres goes on sending the rest, and the connection cannot be used again.
    this.#isReusable = false
    try {
      let [pieces, size] = [[] as Buffer[], 0]
      for await (const piece of await this.sql.unsafe(`copy (${select}) to stdout (format csv, header)`).readable()) {
        pieces.push(piece)
        size += piece.length
        if (size < CHUNK_BYTES) continue
        yield Buffer.concat(pieces, size)
        ;[pieces, size] = [[], 0]
      }
      if (size > 0) yield Buffer.concat(pieces, size)
    } catch (error) {
      throw this.#toError(error)
    }
    this.#isReusable = !this.#signal.aborted
  }

  /** `target` is a table and its list of columns. The CSV's first line is skipped. */
  async copyIn (target: string, csv: AsyncIterable<Uint8Array>): Promise<void> {
    this.#signal.throwIfAborted()
    const stream = await this.#mapErrors(this.sql.unsafe(`copy ${target} from stdin (format csv, header)`).writable())
    await this.#mapErrors(pipeline(csv, stream, { signal: this.#signal }))
  }

  /** Rolls back a transaction that is still open. It never rejects. */
  async close (): Promise<void> {
    this.#signal.removeEventListener('abort', this.#destroy)
    if (this.#isInTransaction && this.#isReusable) {
      await this.connection.watch(this.sql.unsafe('rollback'), 1).catch(() => { this.#isReusable = false })
    }
    if (!this.#isReusable) await this.connection.sql.end({ timeout: 0 }).catch(() => {})
    this.sql.release()
    this.#server.pool.release(this.connection, this.#isReusable && !this.connection.isClosed)
  }

  /** A cancellation alone would not end a wait for a server that does not answer. */
  readonly #destroy = (): void => {
    this.#isReusable = false
    this.connection.close()
  }

  async #mapErrors<T> (work: PromiseLike<T>): Promise<T> {
    try {
      return await work
    } catch (error) {
      throw this.#toError(error)
    }
  }

  #toError (error: unknown): unknown {
    if (this.#signal.aborted) return this.#signal.reason
    const connectionError = this.connection.toConnectionError(error)
    if (connectionError !== undefined) this.#isReusable = false
    return connectionError ?? error
  }
}
