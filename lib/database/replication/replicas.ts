import { createHash } from 'node:crypto'
import type { Helper, ISql, Sql } from 'postgres'
import { setUp } from '../../shared/postgres/versioned-setup.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import type { Server } from '../pool/server.js'
import { DEFAULT_SERVER, type DatabaseSettings } from '../settings.js'
import type { Snapshot } from './snapshot.js'
import { REPLICA_STEPS, REPLICATION_STEPS } from './system-tables.js'
import type { Replica } from './types.js'

const REQUESTER = Symbol('replicas')
/** After how many intervals a copy that has not finished is tried again. */
const RETRY_INTERVALS = 3

/**
 * The central database's record of what has been copied to each replica. With it, processes share the work, and
 * connect to no replica that is up to date.
 */
export class Replicas {
  readonly #central: Server
  readonly #settings: DatabaseSettings
  /** Identifies the list of tables. During a deploy, processes with different lists keep separate records. */
  readonly #list: string
  #isSetUp = false

  constructor (central: Server, settings: DatabaseSettings) {
    const names = settings.sharedTables
      .flatMap(({ schema, name, isReplicated }) => isReplicated ? JSON.stringify([schema ?? null, name]) : [])
    this.#central = central
    this.#settings = settings
    this.#list = createHash('sha256').update(names.sort().join()).digest('hex')
  }

  /** Creates the tables in the central database. Call this before the other methods. */
  async setUp (): Promise<void> {
    if (this.#isSetUp) return
    await this.#query(async (sql) => {
      await setUp(sql, this.#settings.systemSchema, 'replication', REPLICATION_STEPS)
      await setUp(sql, this.#settings.systemSchema, 'replicas', REPLICA_STEPS)
    })
    this.#isSetUp = true
  }

  /** Resolves to `false` if any process has looked for changes in the last `ms`. */
  async claimCheck (ms: number): Promise<boolean> {
    const { count } = await this.#query((sql) => sql`
      insert into ${this.#table(sql, 'replica_checks')} as c values (${this.#list}, now())
      on conflict (list) do update set checked_at = now()
      where now() not between c.checked_at and c.checked_at + ${ms}::float8 * interval '1 ms'`)
    return count > 0
  }

  /** Every database but the central one that has a ready tenant. With `checksum`, only those that are due a copy. */
  async list (checksum?: string): Promise<Replica[]> {
    return await this.#query((sql) => sql<Replica[]>`
      select server, database from (
        select distinct server, database from ${this.#table(sql, 'placements')}
        where state = 'ready' and (server <> ${DEFAULT_SERVER} or database is not null)
      ) as p
      where not exists (
        select from ${this.#table(sql, 'replicas')} r
        where list = ${this.#list} and r.server = p.server and r.database = coalesce(p.database, '')
          and r.checksum = ${checksum ?? ''} and (is_done or retry_at > now())
      )
      order by server, database nulls first`)
  }

  /**
   * Records that a copy begins, so that it is repeated if it never finishes. Resolves to `false` if a copy of a later
   * snapshot has begun, or, with `onlyIfDue`, if another process has taken this one.
   */
  async begin ({ server, database }: Replica, { checksum, version }: Snapshot, onlyIfDue: boolean): Promise<boolean> {
    const retryMs = RETRY_INTERVALS * this.#settings.replicationInterval
    const { count } = await this.#query((sql) => sql`
      insert into ${this.#table(sql, 'replicas')} as r values (
        ${this.#list}, ${server}, ${database ?? ''}, ${checksum}, ${version}::text::bigint, false,
        now() + ${retryMs}::float8 * interval '1 ms'
      )
      on conflict (list, server, database) do update
      set checksum = excluded.checksum, version = excluded.version, is_done = false, retry_at = excluded.retry_at
      where r.version <= excluded.version
        and not (${onlyIfDue} and r.checksum = excluded.checksum and (r.is_done or r.retry_at > now()))`)
    return count > 0
  }

  async finish ({ server, database }: Replica, { version }: Snapshot): Promise<void> {
    await this.#query((sql) => sql`
      update ${this.#table(sql, 'replicas')} set is_done = true
      where list = ${this.#list} and server = ${server} and database = ${database ?? ''}
        and version = ${version}::text::bigint`)
  }

  /** Removes the records of databases that have no tenant any more. */
  async prune (): Promise<void> {
    await this.#query((sql) => sql`
      delete from ${this.#table(sql, 'replicas')} r where not exists (
        select from ${this.#table(sql, 'placements')} p
        where p.server = r.server and coalesce(p.database, '') = r.database and state <> 'purged'
      )`)
  }

  async #query<T> (build: (sql: Sql) => PromiseLike<T>): Promise<T> {
    return await this.#central.withClient(MAIN_DATABASE, async (sql) => await build(sql), REQUESTER)
  }

  #table (sql: ISql, name: string): Helper<string, []> {
    return sql.identifier(this.#settings.systemSchema, name)
  }
}
