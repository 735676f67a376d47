// The table in the central database that lists the spares. A row is written before its schema or database is created,
// and removed after that has been renamed or dropped.
import { randomUUID } from 'node:crypto'
import type { Helper, ISql, Sql } from 'postgres'
import { toLockKey } from '../../shared/postgres/lock-key.js'
import { identifier } from '../../shared/postgres/quote.js'
import { transaction } from '../../shared/postgres/transaction.js'
import { setUp, type SetupStep } from '../../shared/postgres/versioned-setup.js'
import type { Cluster } from '../cluster.js'
import type { PlacementRecord } from '../placement/placements.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import { DEFAULT_SERVER } from '../settings.js'
import { hasTable } from '../sql/catalogue.js'
import type { Stock } from './options.js'
import type { Relabel } from './relabel.js'

/** A migration that has to run at signup, and with it all that follow. */
export interface Stop {
  readonly migration: string
  /** That of a spare which has had every migration up to and including this one. */
  readonly checksum: string
  /** Follows the migration's name in a sentence. */
  readonly reason: string
}

/** What a spare has had. */
export interface Progress {
  /** How many migrations from the start of the tenants' folder. */
  readonly level: number
  /** The same for the shared folder. It is 0 for a schema. */
  readonly sharedLevel: number
  /** Covers those migrations, and the options that change what they create. */
  readonly checksum: string
  readonly stop: Stop | null
  /** What has the spare's id or the time of its making, if anything does. */
  readonly relabel: Relabel | null
}

export interface Spare extends Progress, Pick<Stock, 'isolation' | 'server'> {
  /** A random UUID, which the spare's migrations see as the tenant's id. */
  readonly id: string
  /** Of the schema or the database. */
  readonly name: string
  /**
   * - `making`: one process is creating or migrating it.
   * - `ready`: a signup may claim it.
   * - `claimed`: one signup is renaming it. It never becomes ready again.
   * - `dropping`: it is to be destroyed. It never becomes ready again.
   */
  readonly state: 'making' | 'ready' | 'claimed' | 'dropping'
}

/** A stored format, so never change a released step. */
const STEPS: readonly SetupStep[] = [
  (schema) => `
    create table ${schema}.spares (
      id text primary key,
      isolation text not null,
      server text not null,
      name text not null,
      state text not null,
      level integer not null default 0,
      shared_level integer not null default 0,
      checksum text not null,
      stop jsonb,
      relabel jsonb,
      expires_at timestamptz not null,
      created_at timestamptz not null default now()
    )`
]

/** A spare that no process has renewed for this long is dropped. */
export const LEASE_MS = 60_000
const LEASE = `now() + interval '${LEASE_MS} ms'`
const COLUMNS = 'id, isolation, server, name, state, level, shared_level as "sharedLevel", checksum, stop, relabel'
const REQUESTER = Symbol('spares')
const NAME_PREFIX = '_tenancy_spare_'
/**
 * The name of a spare outside the central database ends with that database's oid. A restored copy of the central
 * database has another oid, and so can tell that the spare is the original's.
 */
const NAME_SUFFIX = "(select '_' || oid from pg_catalog.pg_database where datname = current_database())"
const IS_OWN = `substring(name from '^${NAME_PREFIX}[0-9a-f]+(.*)') in ('', ${NAME_SUFFIX})`

export const isSpareName = (name: string): boolean => name.startsWith(NAME_PREFIX)

/** The migration runner and the strategies take a placement. This one is never stored. */
export function toPlacement ({ id, isolation, server, name }: Spare): PlacementRecord {
  const location = isolation === 'schema' ? { database: null, schema: name } : { database: name, schema: 'public' }
  const state = { incarnation: null, state: 'seeding', adopted: false, attempt: id } as const
  return { tenantId: id, isolation, server, ...location, ...state }
}

export class SpareRecords {
  readonly #cluster: Cluster
  readonly #schema: string
  #isSetUp = false

  constructor (cluster: Cluster) {
    this.#cluster = cluster
    this.#schema = cluster.settings.systemSchema
  }

  async setUp (): Promise<void> {
    if (!this.#isSetUp) await this.#query((sql) => setUp(sql, this.#schema, 'spares', STEPS))
    this.#isSetUp = true
  }

  /** If the table does not exist, no spare has ever been made. */
  async exists (): Promise<boolean> {
    if (this.#isSetUp) return true
    if (await this.#query((sql) => hasTable(sql, `${identifier(this.#schema)}.spares`))) await this.setUp()
    return this.#isSetUp
  }

  /** Those that are ready or being made. The ready ones come first, and of those the most advanced. */
  async list (): Promise<Spare[]> {
    return await this.exists() ? await this.#query((sql) => this.#list(sql)) : []
  }

  /** Records a new spare if `isNeeded` says so. Processes take turns, so each sees what the others have added. */
  async add (stock: Stock, checksum: string, isNeeded: (spares: Spare[]) => boolean): Promise<Spare | undefined> {
    const id = randomUUID()
    const suffix = stock.isolation === 'schema' && stock.server === DEFAULT_SERVER ? "''" : NAME_SUFFIX
    return await this.#query((client) => transaction(client, async (sql) => {
      await sql`select pg_advisory_xact_lock(${toLockKey(`spares ${this.#schema}`)}::bigint)`
      if (!isNeeded(await this.#list(sql))) return undefined
      const [spare] = await sql<Spare[]>`
        insert into ${this.#table(sql)} (id, isolation, server, name, state, checksum, expires_at)
        values (${id}, ${stock.isolation}, ${stock.server},
          ${NAME_PREFIX + id.replaceAll('-', '')} || ${sql.unsafe(suffix)},
          'making', ${checksum}, ${sql.unsafe(LEASE)})
        returning ${sql.unsafe(COLUMNS)}`
      return spare
    }))
  }

  /** Moves the first of the candidates that is still ready, and has not changed, to another state. */
  async take (candidates: readonly Spare[], state: Exclude<Spare['state'], 'ready'>): Promise<Spare | undefined> {
    if (candidates.length === 0) return undefined
    const keys = candidates.map(({ id, checksum }) => id + checksum)
    const [spare] = await this.#query((sql) => sql<Spare[]>`
      update ${this.#table(sql)} set state = ${state}, expires_at = ${sql.unsafe(LEASE)}
      where state = 'ready' and id = (
        select id from ${this.#table(sql)} where state = 'ready' and id || checksum = any (${keys}::text[])
        order by array_position(${keys}::text[], id || checksum) limit 1 for update skip locked
      )
      returning ${sql.unsafe(COLUMNS)}`)
    return spare
  }

  /** Resolves to `false` if the spare has been given up meanwhile. */
  async markReady ({ id }: Spare, { level, sharedLevel, checksum, stop, relabel }: Progress): Promise<boolean> {
    const { count } = await this.#query((sql) => sql`
      update ${this.#table(sql)}
      set state = 'ready', level = ${level}, shared_level = ${sharedLevel}, checksum = ${checksum},
        stop = ${stop && JSON.stringify(stop)}::text::jsonb,
        relabel = ${relabel && JSON.stringify(relabel)}::text::jsonb, expires_at = ${sql.unsafe(LEASE)}
      where id = ${id} and state = 'making'`)
    return count > 0
  }

  /** Keeps the spares for another lease, if they are in this state. */
  async renew (spares: readonly Spare[], state: Spare['state']): Promise<void> {
    if (spares.length === 0) return
    // Two processes could otherwise lock the same rows in different orders.
    await this.#query((sql) => sql`
      update ${this.#table(sql)} set expires_at = ${sql.unsafe(LEASE)} where id in (
        select id from ${this.#table(sql)} where id = any (${spares.map(({ id }) => id)}::text[]) and state = ${state}
        order by id for update
      )`)
  }

  /** Leaves a spare that the caller holds to be dropped. It writes the row again if another process has removed it. */
  async giveUp ({ id, isolation, server, name, checksum }: Spare): Promise<void> {
    await this.#query((sql) => sql`
      insert into ${this.#table(sql)} (id, isolation, server, name, state, checksum, expires_at)
      values (${id}, ${isolation}, ${server}, ${name}, 'dropping', ${checksum}, now())
      on conflict (id) do update set state = 'dropping', expires_at = now()`)
  }

  /**
   * Moves one expired spare to `dropping`, for the length of a lease. The result has its earlier state. `isOwn` is
   * `false` if the spare belongs to the central database of which this one is a copy.
   */
  async takeExpired (): Promise<Spare & { isOwn: boolean } | undefined> {
    const [spare] = await this.#query((sql) => sql<Array<Spare & { isOwn: boolean }>>`
      with expired as (
        select ${sql.unsafe(COLUMNS)}, ${sql.unsafe(IS_OWN)} as "isOwn" from ${this.#table(sql)}
        where expires_at <= now() order by expires_at limit 1 for update skip locked
      )
      update ${this.#table(sql)} s set state = 'dropping', expires_at = ${sql.unsafe(LEASE)}
      from expired where s.id = expired.id returning expired.*`)
    return spare
  }

  /** How many have been expired for a whole lease, which shows that no process is dropping them. */
  async countAbandoned (): Promise<number> {
    if (!await this.exists()) return 0
    const [{ count }] = await this.#query((sql) => sql<[{ count: number }]>`
      select count(*)::int from ${this.#table(sql)} where expires_at < now() - ${LEASE_MS}::float8 * interval '1 ms'`)
    return count
  }

  async remove ({ id }: Spare): Promise<void> {
    await this.#query((sql) => sql`delete from ${this.#table(sql)} where id = ${id}`)
  }

  /** A release that knows no spares lets an operator adopt one by its name. It is then a tenant's, and is left out. */
  async #list (sql: ISql): Promise<Spare[]> {
    return await sql<Spare[]>`
      select ${sql.unsafe(COLUMNS)} from ${this.#table(sql)} s
      where state in ('ready', 'making') and ${sql.unsafe(IS_OWN)} and not exists (
        select from ${sql.identifier(this.#schema, 'placements')} p
        where p.isolation <> 'row' and p.state <> 'purged' and p.server = s.server
          and coalesce(p.database, '') = case s.isolation when 'schema' then '' else s.name end
          and p.schema = case s.isolation when 'schema' then s.name else 'public' end
      )
      order by state desc, level desc, shared_level desc, created_at, id`
  }

  async #query<T> (build: (sql: Sql) => PromiseLike<T>): Promise<T> {
    return await this.#cluster.central.withClient(MAIN_DATABASE, async (sql) => await build(sql), REQUESTER)
  }

  #table (sql: ISql): Helper<string, []> {
    return sql.identifier(this.#schema, 'spares')
  }
}
