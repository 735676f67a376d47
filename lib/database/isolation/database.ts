import { PostgresError, type ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import type { Cluster } from '../cluster.js'
import { getLocationName, type Location } from '../location.js'
import { MAIN_DATABASE, toPoolKey } from '../pool/connection.js'
import type { Server } from '../pool/server.js'
import { CommonGrants, findSharedTable } from '../security/common-grants.js'
import { buildDefaultGrants, buildExistingGrants, buildHasDefaultGrantsSql } from '../security/own-grants.js'
import type { DatabaseSettings } from '../settings.js'
import { hasTable } from '../sql/catalogue.js'
import { INSUFFICIENT_PRIVILEGE } from '../sql/error-codes.js'
import { locateDatabaseLedger, type LedgerAddress } from '../sql/system-tables.js'
import type { Problem } from '../types.js'
import { DedicatedStrategy, nameIsReserved } from './dedicated.js'
import type { IsolationStrategy, LocationRequest, OwnTableAccess } from './strategy.js'

const BUILT_IN_DATABASES = ['postgres', 'template0', 'template1']

/** Every relation in the database is the tenant's, except the shared tables, which may be read-only. */
function createCommonGrants (settings: DatabaseSettings): CommonGrants {
  return new CommonGrants(settings, { rowSchema: undefined, closesOtherRelations: false })
}

function matchAppSchema (sql: ISql, { systemSchema }: DatabaseSettings): ReturnType<ISql['unsafe']> {
  return sql`nspname !~ '^(pg_|information_schema$)' and nspname <> ${systemSchema}`
}

const ownTables: OwnTableAccess = {
  // In pg_default_acl, the schema 0 stands for the whole database.
  buildIsGrantedSql: (_location, role) => buildHasDefaultGrantsSql('0', role),

  async grant (sql, settings, _location, role, isEmpty) {
    const rows = await sql<Array<{ name: string }>>`
      select nspname::text as name from pg_namespace
      where ${matchAppSchema(sql, settings)} and pg_has_role(nspowner, 'USAGE')`
    const schemas = rows.map(({ name }) => name)
    const to = identifier(role)
    await sql.unsafe([
      ...buildDefaultGrants(role),
      `alter default privileges grant usage on schemas to ${to}`,
      ...schemas.length === 0 ? [] : [`grant usage on schema ${schemas.map(identifier).join(', ')} to ${to}`],
      ...isEmpty ? [] : buildExistingGrants(role, schemas)
    ].join('; '))
    await createCommonGrants(settings).sync(sql, role)
  },

  getFilter: (settings) => ({
    matchSchema: (sql) => matchAppSchema(sql, settings),
    isOwn: (table) => findSharedTable(settings, table) === undefined
  })
}

/** Each tenant has a database of its own. */
export class DatabaseStrategy extends DedicatedStrategy implements IsolationStrategy {
  readonly sharesDatabase = false
  readonly ownTables: OwnTableAccess = ownTables
  protected readonly privilegeCure = 'Give it CREATEDB, or set adminUrl'

  async locate (cluster: Cluster, { server, name }: LocationRequest): Promise<Location> {
    const location: Location = { isolation: 'database', server, database: name, schema: 'public' }
    const main = await cluster.getServer(server).getInfo()
    const central = await cluster.central.getInfo()
    if ([...BUILT_IN_DATABASES, main.database, central.database].includes(name)) throw nameIsReserved(location)
    return location
  }

  locateLedger ({ systemSchema }: DatabaseSettings): LedgerAddress {
    return locateDatabaseLedger(systemSchema, 'tenant')
  }

  async getRole (cluster: Cluster, server: Server): Promise<string | null> {
    return await cluster.roles.get(server, 'database')
  }

  getCommonGrants (settings: DatabaseSettings): CommonGrants {
    return createCommonGrants(settings)
  }

  /** The database holds no other tenant's data. */
  async audit (): Promise<Problem[]> {
    return []
  }

  async destroy (cluster: Cluster, location: Location): Promise<void> {
    const database = getLocationName(location)
    const server = cluster.getServer(location.server)
    const keys = [toPoolKey({ database }), toPoolKey({ database, isAdmin: true })]
    server.pool.closeIdle(({ key }) => keys.includes(key))
    const drop = `drop database if exists ${identifier(database)}`
    await server.execute(MAIN_DATABASE, `${drop} with (force)`).catch(async (error: unknown) => {
      // FORCE needs the right to end every session in the database, and the owner may not end an autovacuum worker.
      if (!(error instanceof PostgresError) || error.code !== INSUFFICIENT_PRIVILEGE) throw error
      await server.execute(MAIN_DATABASE, drop)
    })
  }

  protected async exists (cluster: Cluster, location: Location): Promise<boolean> {
    const found = await cluster.getServer(location.server).withClient(MAIN_DATABASE, async (sql) => await sql`
      select from pg_catalog.pg_database where datname = ${location.database}`)
    return found.count > 0
  }

  protected async createEmpty (cluster: Cluster, location: Location): Promise<void> {
    const server = cluster.getServer(location.server)
    const { user } = await server.getInfo()
    const create = `create database ${identifier(getLocationName(location))} owner ${identifier(user)}`
    await server.execute({ ...MAIN_DATABASE, isAdmin: server.hasAdmin }, create)
  }

  /** A database is ours if it has our ledger, or if it is still empty apart from extensions. */
  protected async looksOurs (cluster: Cluster, location: Location): Promise<boolean> {
    return await cluster.getServer(location.server).withClient(location, async (sql) => {
      if (await hasTable(sql, this.locateLedger(cluster.settings).table)) return true
      const relations = await sql`
        select from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = relnamespace
        where nspname !~ '^(pg_|information_schema$)'
          and not exists (select from pg_catalog.pg_depend where objid = c.oid and deptype in ('e', 'i', 'a'))
        limit 1`
      return relations.count === 0
    })
  }

  /** The ledger is in the plugin's own schema, which every database gets in a later step. */
  protected async prepareAdopted (): Promise<void> {}
}
