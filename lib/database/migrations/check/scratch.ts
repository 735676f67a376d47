import { randomBytes, randomUUID } from 'node:crypto'
import { closed, hasCode } from '../../../shared/errors.js'
import { identifier } from '../../../shared/postgres/quote.js'
import { Cluster } from '../../cluster.js'
import { getStrategy } from '../../isolation/strategies.js'
import type { Location } from '../../location.js'
import type { PlacementRecord } from '../../placement/placements.js'
import { MAIN_DATABASE } from '../../pool/connection.js'
import type { Server } from '../../pool/server.js'
import { applySnapshot } from '../../replication/apply-snapshot.js'
import { takeSnapshot } from '../../replication/snapshot.js'
import { hasReplicatedTables } from '../../replication/tables.js'
import { DEFAULT_SERVER } from '../../settings.js'
import type { Isolation } from '../../types.js'

function replaceDatabase (url: string, database: string): string {
  const [, origin = '', query = ''] = /^([^/]*\/\/[^/?]*)[^?]*(.*)$/s.exec(url) ?? []
  return `${origin}/${database}${query.replace(/([?&])(?:dbname|database)=[^&]*/g, '$1')}`
}

const CLOSE_GRACE_MS = 100

const noRelations = async (): Promise<ReadonlySet<string>> => new Set()

/** A temporary database on one of the servers. Its `cluster` treats it as the central database of an empty app. */
export class ScratchDatabase {
  readonly cluster: Cluster
  /** Sees each statement of a schema module before it is sent here, and may throw. */
  checkModuleSql: ((text: string) => void) | undefined
  readonly #appCluster: Cluster
  readonly #server: Server
  readonly #name: string
  /** The databases to drop at the end: this one, and those of its tenants. */
  readonly #databases: PlacementRecord[] = []
  readonly #roles: readonly string[]
  readonly #newRoles: string[] = []
  #creating: Promise<unknown> | undefined
  #closing: Promise<void> | undefined

  /** `roles` are those that the migrations create. They belong to the whole server, so `close` drops the new ones. */
  constructor (appCluster: Cluster, roles: readonly string[], serverName: string = DEFAULT_SERVER) {
    this.#server = appCluster.getServer(serverName)
    const { settings } = this.#server
    this.#appCluster = appCluster
    this.#roles = roles
    this.#name = `tenancy_check_${randomBytes(6).toString('hex')}`
    const url = replaceDatabase(settings.url, this.#name)
    const server = { ...settings, url, maxConnections: 2, maxConnectionsPerTenant: 2 }
    const servers = new Map([[DEFAULT_SERVER, server]])
    this.cluster = new Cluster({ ...appCluster.settings, servers, findServer: undefined })
  }

  async open (): Promise<void> {
    this.#appCluster.cleanups.add(this.close)
    await this.#create(await this.#buildPlacement('database', '', this.#name))
    if ((await this.cluster.central.getInfo()).database !== this.#name) {
      throw new Error('The URL of the server does not lead to the scratch database')
    }
    await this.noteRoles(this.#roles)
    await this.cluster.setUpCentralDatabase()
  }

  /** Call this before a migration creates the roles. */
  async noteRoles (roles: readonly string[]): Promise<void> {
    if (roles.length === 0) return
    const existing = await this.#server.withClient(MAIN_DATABASE, async (sql) => await sql`
      select rolname::text as name from pg_roles where rolname = any (${[...roles]}::text[]::name[])`)
    this.#newRoles.push(...roles.filter((role) => !existing.some(({ name }) => name === role)))
  }

  /** Creates the tenant's empty schema or database. */
  async addTenant (isolation: Isolation, tenantId: string): Promise<PlacementRecord> {
    // The hyphen makes a schema's name need quotes, like that of a tenant with a generated id.
    const { sharesDatabase } = getStrategy({ isolation })
    const name = sharesDatabase ? `check-${tenantId}` : `${this.#name}_${this.#databases.length}`
    const placement = await this.#buildPlacement(isolation, tenantId, name)
    await this.#create(placement)
    return placement
  }

  /** Gives the location the app's own replicated rows, since the tenants' migrations may refer to them. */
  async copyReplicatedRows (location: Location): Promise<void> {
    if (!hasReplicatedTables(this.cluster.settings)) return
    try {
      await applySnapshot(this.cluster, location, await takeSnapshot(this.#appCluster), { isForNewTenant: true })
    } catch (error) {
      // The central tables may be missing, or may not fit, until the migrations that are being checked have run.
      if (!hasCode(error, 'BAD_OPTION') && !hasCode(error, 'REPLICATION_FAILED')) throw error
    }
  }

  /** Destroys the data of a tenant that has its own schema or database. */
  async removeTenant (placement: PlacementRecord): Promise<void> {
    await getStrategy(placement).destroy(this.cluster, placement, noRelations)
  }

  /** The app also calls this if it closes first. */
  readonly close = async (): Promise<void> => {
    await (this.#closing ??= this.#dropAll().finally(() => this.#appCluster.cleanups.delete(this.close)))
  }

  async #dropAll (): Promise<void> {
    await this.#creating?.catch(() => {})
    await this.cluster.close(CLOSE_GRACE_MS)
    for (const placement of this.#databases.reverse()) {
      await getStrategy(placement).destroy(this.#appCluster, this.#toAppLocation(placement), noRelations)
    }
    for (const role of this.#newRoles) {
      // Postgres refuses this if a real migration has granted the role something meanwhile. The role must then stay.
      await this.#server.execute(MAIN_DATABASE, `drop role if exists ${identifier(role)}`).catch(() => {})
    }
  }

  async #create (placement: PlacementRecord): Promise<void> {
    const strategy = getStrategy(placement)
    if (strategy.sharesDatabase) return await strategy.create(this.cluster, placement)
    if (this.#closing !== undefined || this.#appCluster.isClosed) throw closed()
    await (this.#creating = strategy.create(this.#appCluster, this.#toAppLocation(placement))
      .then(() => this.#databases.push(placement)))
  }

  /** To `cluster` the server is the default one, and to the app it has its real name. */
  #toAppLocation (placement: PlacementRecord): PlacementRecord {
    return { ...placement, server: this.#server.name }
  }

  async #buildPlacement (isolation: Isolation, tenantId: string, name: string): Promise<PlacementRecord> {
    const request = { server: DEFAULT_SERVER, name, adopt: false }
    const location = await getStrategy({ isolation }).locate(this.#appCluster, request)
    return { ...location, tenantId, incarnation: null, state: 'ready', adopted: false, attempt: randomUUID() }
  }
}
