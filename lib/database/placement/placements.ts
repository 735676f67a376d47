import { PostgresError, type Helper, type ISql, type Sql } from 'postgres'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import { TenancyError } from '../../shared/errors.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import type { Server } from '../pool/server.js'
import { UNIQUE_VIOLATION } from '../sql/error-codes.js'
import type { Isolation } from '../types.js'
import type { Location } from '../location.js'

/** One row of the table of placements. */
export interface PlacementRecord extends Location {
  readonly tenantId: string
  readonly incarnation: string | null
  /**
   * - `creating`: data at the location may still be someone else's, and must not be destroyed unchecked.
   * - `seeding`: the data is the tenant's own, and is not served yet.
   * - `ready`: the tenant is served.
   * - `purged`: the record is kept so that a repeated purge can delete rows that arrived late.
   */
  readonly state: 'creating' | 'seeding' | 'ready' | 'purged'
  readonly adopted: boolean
  /** A random id of the call that is provisioning the tenant, or that last did. */
  readonly attempt: string
}

type Fragment = ReturnType<ISql['unsafe']>

const REQUESTER = Symbol('placement lookups')
const PAGE_SIZE = 5000

/**
 * Whether the placement is this tenant's, and not that of an earlier tenant with the same id. The tenants of a
 * read-only store have no incarnation.
 */
export function belongsTo (placement: PlacementRecord, { incarnation }: Pick<TenantHandle, 'incarnation'>): boolean {
  return placement.incarnation === null || incarnation === undefined || placement.incarnation === incarnation
}

function isRowTenantAt (sql: ISql, { server, schema }: Location): Fragment {
  return sql`isolation = 'row' and state = 'ready' and server = ${server} and schema = ${schema}`
}

/** The table in the central database that says where each tenant's data is. */
export class Placements {
  readonly #central: Server
  readonly #schema: string

  constructor (central: Server, schema: string) {
    this.#central = central
    this.#schema = schema
  }

  async get (tenantId: string): Promise<PlacementRecord | undefined> {
    const [placement] = await this.#select((sql) => sql`tenant_id = ${tenantId}`)
    return placement
  }

  /** By tenant id. Purged placements are left out. */
  async getMany (tenantIds: readonly string[]): Promise<Map<string, PlacementRecord>> {
    const found = await this.#select((sql) => sql`tenant_id = any (${[...tenantIds]}::text[]) and state <> 'purged'`)
    return new Map(found.map((placement) => [placement.tenantId, placement]))
  }

  /** By tenant id. Purged placements are left out. */
  async all (): Promise<Map<string, PlacementRecord>> {
    const placements = new Map<string, PlacementRecord>()
    for (let after = '', hasMore = true; hasMore;) {
      const page = await this.#select((sql) => sql`tenant_id > ${after} order by tenant_id limit ${PAGE_SIZE}`)
      for (const placement of page) if (placement.state !== 'purged') placements.set(placement.tenantId, placement)
      after = page.at(-1)?.tenantId ?? ''
      hasMore = page.length === PAGE_SIZE
    }
    return placements
  }

  async listReady (tenantIds: readonly string[]): Promise<PlacementRecord[]> {
    return await this.#select((sql) => sql`tenant_id = any (${[...tenantIds]}::text[]) and state = 'ready'`)
  }

  /** For a schema or a database of a tenant's own. Purged placements are left out. */
  async listAt ({ server, database, schema }: Location): Promise<PlacementRecord[]> {
    return await this.#select((sql) => sql`isolation <> 'row' and state <> 'purged'
      and server = ${server} and coalesce(database, '') = ${database ?? ''} and schema = ${schema}`)
  }

  /** The isolation modes that are in use. */
  async listModes (): Promise<Isolation[]> {
    const rows = await this.#query((sql) => sql<Location[]>`
      select distinct isolation from ${this.#table(sql)} where state = 'ready'`)
    return rows.map(({ isolation }) => isolation)
  }

  /** The locations that have row tenants. The query jumps through the index, whereas DISTINCT would read every row. */
  async listRowLocations (): Promise<Location[]> {
    return await this.#query((sql) => sql<Location[]>`
      with recursive locations as (
        (
          select server, schema from ${this.#table(sql)} where isolation = 'row' and state = 'ready'
          order by server, schema limit 1
        )
        union all
        select later.* from locations, lateral (
          select server, schema from ${this.#table(sql)}
          where isolation = 'row' and state = 'ready' and (server, schema) > (locations.server, locations.schema)
          order by server, schema limit 1
        ) as later
      )
      select 'row' as isolation, server, null as database, schema from locations`)
  }

  async listRowTenants (location: Location): Promise<PlacementRecord[]> {
    return await this.#select((sql) => sql`${isRowTenantAt(sql, location)} order by tenant_id`)
  }

  async countRowTenants (location: Location): Promise<number> {
    const [{ count }] = await this.#query((sql) => sql<[{ count: number }]>`
      select count(*)::int from ${this.#table(sql)} where ${isRowTenantAt(sql, location)}`)
    return count
  }

  async hasRowTenant (location: Location): Promise<boolean> {
    return (await this.#select((sql) => sql`${isRowTenantAt(sql, location)} limit 1`)).length > 0
  }

  /** Writes `next`, if the stored placement is still `previous`, or is still absent. Throws `CONFLICT` otherwise. */
  async replace (previous: PlacementRecord | undefined, next: PlacementRecord): Promise<void> {
    const { tenantId, ...rest } = next
    const values = { tenant_id: tenantId, ...rest }
    const { count } = await this.#query((sql) => previous === undefined
      ? sql`insert into ${this.#table(sql)} ${sql(values)} on conflict (tenant_id) do nothing`
      : sql`update ${this.#table(sql)} set ${sql(values)}
          where tenant_id = ${tenantId} and attempt = ${previous.attempt} and state = ${previous.state}`
    ).catch((error: unknown) => {
      if (!(error instanceof PostgresError) || error.code !== UNIQUE_VIOLATION) throw error
      throw new TenancyError('CONFLICT', `Another tenant has the ${next.isolation} of that name`)
    })
    if (count === 0) throw new TenancyError('CONFLICT', "Another call is provisioning this tenant's database")
  }

  async setState (placement: PlacementRecord, state: PlacementRecord['state']): Promise<PlacementRecord> {
    const next = { ...placement, state }
    await this.replace(placement, next)
    return next
  }

  async remove ({ tenantId, attempt }: PlacementRecord): Promise<void> {
    await this.#query((sql) => sql`
      delete from ${this.#table(sql)} where tenant_id = ${tenantId} and attempt = ${attempt}`)
  }

  async #select (buildCondition: (sql: ISql) => Fragment): Promise<PlacementRecord[]> {
    return await this.#query((sql) => sql<PlacementRecord[]>`
      select tenant_id as "tenantId", incarnation, isolation, server, database, schema, state, adopted, attempt
      from ${this.#table(sql)} where ${buildCondition(sql)}`)
  }

  async #query<T> (build: (sql: Sql) => PromiseLike<T>): Promise<T> {
    return await this.#central.withClient(MAIN_DATABASE, async (sql) => await build(sql), REQUESTER)
  }

  #table (sql: ISql): Helper<string, []> {
    return sql.identifier(this.#schema, 'placements')
  }
}
