import { TenancyError } from '../shared/errors.js'
import { identifier, literal } from '../shared/postgres/quote.js'
import { setUp } from '../shared/postgres/versioned-setup.js'
import { quote } from '../shared/text.js'
import type { Location } from './location.js'
import { Copies } from './placement/copies.js'
import { Placements } from './placement/placements.js'
import { MAIN_DATABASE } from './pool/connection.js'
import type { Server } from './pool/server.js'
import { Servers, type AppContext } from './pool/servers.js'
import { Replicas } from './replication/replicas.js'
import { MissingPolicyCache } from './security/missing-policies.js'
import { OwnRoles } from './security/own-roles.js'
import { Roles } from './security/roles.js'
import { SharedTableLists } from './security/shared-table-lists.js'
import { DYNAMIC_NAME_RULE, isDynamicServerName } from './server-settings.js'
import { DEFAULT_SERVER, type DatabaseSettings } from './settings.js'
import { DATABASE_STEPS, PLACEMENT_STEPS } from './sql/system-tables.js'
import type { ConnectionStats, Placement } from './types.js'

const CLOSE_GRACE_MS = 5000

/** All of one app's Postgres servers, and the state that the whole plugin shares. */
export class Cluster {
  readonly settings: DatabaseSettings
  readonly app: AppContext
  readonly servers: Servers
  /** The server of the central database. */
  readonly central: Server
  readonly placements: Placements
  readonly copies: Copies
  readonly replicas: Replicas
  readonly roles: Roles
  readonly ownRoles: OwnRoles = new OwnRoles(this)
  readonly sharedTableLists: SharedTableLists
  readonly missingPolicies: MissingPolicyCache = new MissingPolicyCache(this)
  /** What has to be removed from the servers before their pools close, such as a scratch database. */
  readonly cleanups: Set<() => Promise<void>> = new Set()
  isClosed = false

  constructor (settings: DatabaseSettings, app: AppContext = { detach: (work) => work() }) {
    this.settings = settings
    this.app = app
    this.servers = new Servers(settings, app)
    this.central = this.getServer(DEFAULT_SERVER)
    this.placements = new Placements(this.central, settings.systemSchema)
    this.copies = new Copies(this.central, settings.systemSchema)
    this.replicas = new Replicas(this.central, settings)
    this.roles = new Roles(settings)
    this.sharedTableLists = new SharedTableLists(this.central, settings)
  }

  getServer (name: string): Server {
    return this.servers.get(name)
  }

  /** Throws `INVALID` unless there is a server with exactly this name. It does not connect to the server. */
  async assertServer (name: string): Promise<void> {
    // The value is not shown, because it may be a URL that was given in place of a name.
    if (!isDynamicServerName(name)) throw new TenancyError('INVALID', `A server's name must be ${DYNAMIC_NAME_RULE}`)
    if (await this.servers.has(name)) return
    const cure = this.settings.findServer === undefined
      ? `Use one of ${[...this.settings.servers.keys()].map(quote).join(', ')}, or add it to servers`
      : 'Have the servers function return its options'
    throw new TenancyError('INVALID', `There is no server ${quote(name)}. ${cure}`)
  }

  /** Creates the plugin's own schema in a database, unless it is there. */
  async setUpDatabase ({ server, database }: Pick<Location, 'server' | 'database'>): Promise<void> {
    const { systemSchema } = this.settings
    await this.getServer(server).withClient({ database }, (sql) => setUp(sql, systemSchema, 'database', DATABASE_STEPS))
  }

  /** The same for the central database, which also has the table of placements. */
  async setUpCentralDatabase (): Promise<void> {
    const { systemSchema } = this.settings
    await this.setUpDatabase({ server: DEFAULT_SERVER, database: null })
    await this.central.withClient(MAIN_DATABASE, (sql) => setUp(sql, systemSchema, 'placements', PLACEMENT_STEPS))
  }

  /** The public form of a location, which names the server's main database too. */
  async describe ({ isolation, server, database, schema }: Location): Promise<Placement> {
    return { isolation, server, database: database ?? (await this.getServer(server).getInfo()).database, schema }
  }

  /** `pg_temp` is named last. By default it comes first, and a temporary table would then hide a real one. */
  buildSearchPath ({ schema }: Pick<Location, 'schema'>): string {
    return [...new Set([schema, ...this.settings.sharedSchemas])].map(identifier).concat('pg_temp').join(', ')
  }

  /** A statement that gives the owner role's transaction a tenant's id and search path. */
  buildTenantSettingsSql (location: Pick<Location, 'schema'>, tenantId: string): string {
    return `select set_config('tenancy.tenant_id', ${literal(tenantId)}, true),
      set_config('search_path', ${literal(this.buildSearchPath(location))}, true)`
  }

  get lockTimeoutSql (): string {
    return `set local lock_timeout = ${this.settings.lockTimeout}`
  }

  stats (): Record<string, ConnectionStats> {
    return this.servers.stats()
  }

  /** Statements that are running get `graceMs` to finish. */
  async close (graceMs: number = CLOSE_GRACE_MS): Promise<void> {
    this.isClosed = true
    await Promise.allSettled([...this.cleanups].map(async (cleanUp) => await cleanUp()))
    await this.servers.close(graceMs)
  }
}
