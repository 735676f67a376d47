import { PostgresError, type Helper, type ISql, type Sql } from 'postgres'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import { TenancyError } from '../../shared/errors.js'
import type { Server } from '../pool/server.js'
import type { Isolation } from '../types.js'

export interface Site {
  readonly isolation: Isolation
  readonly server: string
  /** `null` for the database of the server's URL. */
  readonly database: string | null
  readonly schema: string
}

export interface PlacementRow extends Site {
  readonly tenantId: string
  readonly incarnation: string | null
  /**
   * From `seeding` on, what the site holds for this tenant is the tenant's own. `purged` is kept to sweep up late rows.
   */
  readonly state: 'creating' | 'seeding' | 'ready' | 'purged'
  readonly adopted: boolean
  /** Which call is provisioning it. */
  readonly attempt: string
}

const LOOKUPS = Symbol('placement lookups')
const PAGE = 5000
const UNIQUE_VIOLATION = '23505'

/**
 * Whether the row is this tenant's, and not that of an earlier one with its id. A read-only store's tenants have no
 * incarnation.
 */
export function belongsTo (row: PlacementRow, { incarnation }: Pick<TenantHandle, 'incarnation'>): boolean {
  return row.incarnation === null || incarnation === undefined || row.incarnation === incarnation
}

function isAt (sql: ISql, { server, schema }: Site): ReturnType<ISql['unsafe']> {
  return sql`isolation = 'row' and state = 'ready' and server = ${server} and schema = ${schema}`
}

/** The central table that says where each tenant is. */
export class Placements {
  readonly #central: Server
  readonly #schema: string

  constructor (central: Server, schema: string) {
    this.#central = central
    this.#schema = schema
  }

  async get (tenantId: string): Promise<PlacementRow | undefined> {
    const [row] = await this.#query(
      async (sql) => await sql<PlacementRow[]>`${this.#select(sql)} where tenant_id = ${tenantId}`
    )
    return row
  }

  /** The placements of these tenants, purged ones apart. */
  async of (tenantIds: readonly string[]): Promise<Map<string, PlacementRow>> {
    const rows = await this.#query(async (sql) => await sql<PlacementRow[]>`
      ${this.#select(sql)} where tenant_id = any (${[...tenantIds]}::text[]) and state <> 'purged'`)
    return new Map(rows.map((row) => [row.tenantId, row]))
  }

  async ready (tenantIds: readonly string[]): Promise<PlacementRow[]> {
    return await this.#query(
      async (sql) =>
        await sql<
          PlacementRow[]
        >`${this.#select(sql)} where tenant_id = any (${[...tenantIds]}::text[]) and state = 'ready'`
    )
  }

  async all (): Promise<Map<string, PlacementRow>> {
    const rows = new Map<string, PlacementRow>()
    for (let after = '', isMore = true; isMore;) {
      const page = await this.#query(
        async (sql) =>
          await sql<PlacementRow[]>`${this.#select(sql)} where tenant_id > ${after} order by tenant_id limit ${PAGE}`
      )
      for (const row of page) if (row.state !== 'purged') rows.set(row.tenantId, row)
      after = page.at(-1)?.tenantId ?? ''
      isMore = page.length === PAGE
    }
    return rows
  }

  /**
   * The sites of shared rows that have a tenant. It steps through the index from site to site, where DISTINCT would
   * read every tenant.
   */
  async rowSites (): Promise<Site[]> {
    return await this.#query(
      async (sql) =>
        await sql<Site[]>`
      with recursive sites as (
        (select server, schema from ${this.#table(sql)} where isolation = 'row' and state = 'ready' order by server, schema limit 1)
        union all
        select later.* from sites, lateral (
          select server, schema from ${this.#table(sql)}
          where isolation = 'row' and state = 'ready' and (server, schema) > (sites.server, sites.schema) order by server, schema limit 1
        ) as later
      )
      select 'row' as isolation, server, null as database, schema from sites`
    )
  }

  /** The modes that some tenant has. */
  async modes (): Promise<Isolation[]> {
    const rows = await this.#query(
      async (sql) => await sql<Site[]>`select distinct isolation from ${this.#table(sql)} where state = 'ready'`
    )
    return rows.map(({ isolation }) => isolation)
  }

  /** The row tenants that share the site's tables. */
  async rowTenants (site: Site): Promise<PlacementRow[]> {
    return await this.#query(
      async (sql) => await sql<PlacementRow[]>`${this.#select(sql)} where ${isAt(sql, site)} order by tenant_id`
    )
  }

  async countRowTenants (site: Site): Promise<number> {
    const [row] = await this.#query(async (sql) => await sql<[{ count: number }]>`
      select count(*)::int from ${this.#table(sql)} where ${isAt(sql, site)}`)
    return row.count
  }

  async hasRowTenant (site: Site): Promise<boolean> {
    const rows = await this.#query(
      async (sql) => await sql`select from ${this.#table(sql)} where ${isAt(sql, site)} limit 1`
    )
    return rows.count > 0
  }

  /** Writes the row in place of `previous`, which must be as it was read. */
  async claim (row: PlacementRow, previous: PlacementRow | undefined): Promise<void> {
    const { tenantId, ...rest } = row
    const values = { tenant_id: tenantId, ...rest }
    const written = await this.#query(async (sql) =>
      previous === undefined
        ? await sql`insert into ${this.#table(sql)} ${sql(values)} on conflict (tenant_id) do nothing`
        : await sql`update ${this.#table(sql)} set ${sql(values)} where tenant_id = ${tenantId} and attempt = ${previous.attempt} and state = ${previous.state}`
    ).catch((error: unknown) => {
      if (!(error instanceof PostgresError) || error.code !== UNIQUE_VIOLATION) throw error
      throw new TenancyError('CONFLICT', `Another tenant has the ${row.isolation} of that name`)
    })
    if (written.count === 0) throw new TenancyError('CONFLICT', 'Another call is provisioning this tenant\'s database')
  }

  async advance (row: PlacementRow, state: PlacementRow['state']): Promise<PlacementRow> {
    const next = { ...row, state }
    await this.claim(next, row)
    return next
  }

  async remove ({ tenantId, attempt }: PlacementRow): Promise<void> {
    await this.#query(
      async (sql) => await sql`delete from ${this.#table(sql)} where tenant_id = ${tenantId} and attempt = ${attempt}`
    )
  }

  async #query<T> (work: (sql: Sql) => Promise<T>): Promise<T> {
    return await this.#central.use({ database: null }, work, LOOKUPS)
  }

  #table (sql: ISql): Helper<string, []> {
    return sql.identifier(this.#schema, 'placements')
  }

  #select (sql: ISql): ReturnType<ISql['unsafe']> {
    return sql`select tenant_id as "tenantId", incarnation, isolation, server, database, schema, state, adopted, attempt from ${this.#table(sql)}`
  }
}
