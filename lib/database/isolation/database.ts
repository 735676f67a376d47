import { PostgresError, type ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { getLocationName, type Location } from '../location.js'
import { MAIN_DATABASE, toPoolKey } from '../pool/connection.js'
import type { Server } from '../pool/server.js'
import { CommonGrants, findSharedTable } from '../security/common-grants.js'
import { buildDefaultGrants, buildExistingGrants, buildHasDefaultGrantsSql } from '../security/own-grants.js'
import { describeAdminCannotActAsOwner, readAdmin } from '../security/role-membership.js'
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
    // The owner role's tables may be in a schema that another role owns, as `public` often is.
    const schemas = await sql<Array<{ name: string, isGrantable: boolean }>>`
      select nspname::text as name, has_schema_privilege(oid, 'USAGE WITH GRANT OPTION') as "isGrantable"
      from pg_namespace where ${matchAppSchema(sql, settings)} and has_schema_privilege(oid, 'USAGE')`
    const grantable = schemas.filter(({ isGrantable }) => isGrantable).map(({ name }) => identifier(name))
    const to = identifier(role)
    await sql.unsafe([
      ...buildDefaultGrants(role),
      `alter default privileges grant usage on schemas to ${to}`,
      ...grantable.length === 0 ? [] : [`grant usage on schema ${grantable.join(', ')} to ${to}`],
      ...isEmpty ? [] : await buildExistingGrants(sql, role, schemas.map(({ name }) => name))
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

  protected async findPrivilegeCure (server: Server): Promise<string> {
    const otherwise = 'If the server allows no further databases, use schema mode'
    if (!server.hasAdmin) return `Give it CREATEDB, or set adminUrl. ${otherwise}`
    const admin = await readAdmin(server)
    if (admin.canCreateDatabases) return describeAdminCannotActAsOwner(await server.getInfo(), admin)
    return `Give CREATEDB to the user of adminUrl, ${quote(admin.name)}. ${otherwise}`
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
