import { randomBytes, randomUUID } from 'node:crypto'
import { identifier } from '../../../shared/postgres/quote.js'
import { setUp } from '../../../shared/postgres/versioned-setup.js'
import { Cluster } from '../../cluster.js'
import type { PlacementRow } from '../../placement/placements.js'
import { OwnSite } from '../../isolation/dedicated.js'
import { DEFAULT_SERVER } from '../../settings.js'
import { PLACEMENT_STEPS } from '../../sql/system-tables.js'
import type { Isolation } from '../../types.js'
import { setUpDatabase } from '../runner.js'

function withDatabase (url: string, database: string): string {
  const [, origin = '', query = ''] = /^([^/]*\/\/[^/?]*)[^?]*(.*)$/s.exec(url) ?? []
  return `${origin}/${database}${query.replace(/([?&])(?:dbname|database)=[^&]*/g, '$1')}`
}

/** An empty database on the default server, with a cluster of its own that takes it for the central one. */
export class Scratch {
  readonly cluster: Cluster
  readonly #real: Cluster
  readonly #name: string
  readonly #databases: PlacementRow[] = []
  readonly #roles: readonly string[]
  #newRoles: readonly string[] = []

  /**
   * `roles` are those that the migrations create. Roles belong to the whole server, so those that are new are dropped
   * at the end.
   */
  constructor (real: Cluster, roles: readonly string[]) {
    const { settings } = real.central
    this.#real = real
    this.#roles = roles
    this.#name = `tenancy_check_${randomBytes(6).toString('hex')}`
    const server = {
      ...settings,
      url: withDatabase(settings.url, this.#name),
      maxConnections: 2,
      maxConnectionsPerTenant: 2
    }
    this.cluster = new Cluster({ ...real.settings, servers: new Map([[DEFAULT_SERVER, server]]) })
  }

  async open (): Promise<void> {
    await this.#create(this.#placement('database', '', this.#name))
    if ((await this.cluster.central.identity()).database !== this.#name) {
      throw new Error('The URL of the server does not lead to the scratch database')
    }
    const known = await this.#real.central.use({ database: null }, async (sql) => await sql<Array<{ name: string }>>`
      select rolname::text as name from pg_roles where rolname = any (${[...this.#roles]}::text[]::name[])`)
    this.#newRoles = this.#roles.filter((role) => !known.some(({ name }) => name === role))
    await setUpDatabase(this.cluster, { server: DEFAULT_SERVER, database: null })
    await this.cluster.central.use(
      { database: null },
      async (sql) => await setUp(sql, this.cluster.settings.systemSchema, 'placements', PLACEMENT_STEPS)
    )
  }

  /** Makes the tenant's own schema or database, if its mode has one. */
  async addTenant (isolation: Isolation, tenantId: string): Promise<PlacementRow> {
    const row = this.#placement(isolation, tenantId, `${this.#name}_${this.#databases.length}`)
    if (isolation === 'database') await this.#create(row)
    if (isolation === 'schema') await new OwnSite(this.cluster, row).create()
    return row
  }

  async close (): Promise<void> {
    await this.cluster.close()
    for (const row of this.#databases.reverse()) await new OwnSite(this.#real, row).drop()
    for (const role of this.#newRoles) {
      // Postgres refuses if a real migration has given the role rights meanwhile, and then it must stay.
      await this.#real.central
        .use({ database: null }, async (sql) => await sql.unsafe(`drop role if exists ${identifier(role)}`))
        .catch(() => {})
    }
  }

  async #create (row: PlacementRow): Promise<void> {
    await new OwnSite(this.#real, row).create()
    this.#databases.push(row)
  }

  #placement (isolation: Isolation, tenantId: string, database: string): PlacementRow {
    const { rowSchema } = this.#real.settings
    return {
      isolation,
      server: DEFAULT_SERVER,
      database: isolation === 'database' ? database : null,
      // A name that needs quotes, as that of a tenant with a generated id does.
      schema: { database: 'public', schema: `check-${tenantId}`, row: rowSchema }[isolation],
      tenantId,
      incarnation: null,
      state: 'ready',
      adopted: false,
      attempt: randomUUID()
    }
  }
}
