import { randomBytes, randomUUID } from 'node:crypto'
import { Cluster } from '../../database/cluster.js'
import type { PlacementRow } from '../../database/placements.js'
import { DEFAULT_SERVER } from '../../database/settings.js'
import { OwnSite } from '../../database/sites.js'
import { PLACEMENT_STEPS } from '../../database/system-tables.js'
import type { Isolation } from '../../database/types.js'
import { setUp } from '../../postgres/versioned-setup.js'
import { setUpDatabase } from '../run.js'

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

  constructor (real: Cluster) {
    const { settings } = real.central
    this.#real = real
    this.#name = `tenancy_check_${randomBytes(6).toString('hex')}`
    const server = { ...settings, url: withDatabase(settings.url, this.#name), maxConnections: 2, maxConnectionsPerTenant: 2 }
    this.cluster = new Cluster({ ...real.settings, servers: new Map([[DEFAULT_SERVER, server]]) })
  }

  async open (): Promise<void> {
    await this.#create(this.#placement('database', '', this.#name))
    if ((await this.cluster.central.identity()).database !== this.#name) throw new Error('The URL of the server does not lead to the scratch database')
    await setUpDatabase(this.cluster, { server: DEFAULT_SERVER, database: null })
    await this.cluster.central.use({ database: null }, async (sql) => await setUp(sql, this.cluster.settings.systemSchema, 'placements', PLACEMENT_STEPS))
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
