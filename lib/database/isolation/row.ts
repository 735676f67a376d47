import type { ISql } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import { HOW_TO_ADOPT } from '../placement/placement-request.js'
import type { PlacementRecord } from '../placement/placements.js'
import { deleteTenantRows, hasTenantRows } from '../placement/tenant-rows.js'
import type { Server } from '../pool/server.js'
import { auditAccess } from '../security/audit.js'
import { CommonGrants } from '../security/common-grants.js'
import type { DatabaseSettings } from '../settings.js'
import { hasSchema } from '../sql/catalogue.js'
import { locateRowTablesLedger, type LedgerAddress } from '../sql/system-tables.js'
import type { Problem } from '../types.js'
import { assertNotClosedByOtherOwner } from './foreign-owners.js'
import type { IsolationStrategy, LocationRequest, ProvisioningSteps } from './strategy.js'

/** The tenants of one server share one set of tables, and row-level security keeps their rows apart. */
export class RowStrategy implements IsolationStrategy {
  readonly sharesTables = true
  readonly sharesDatabase = true

  async locate ({ settings }: Cluster, { server }: LocationRequest): Promise<Location> {
    return { isolation: 'row', server, database: null, schema: settings.rowSchema }
  }

  /** `provision` looks for existing rows instead, because that has to wait until the migrations have run. */
  async assertAvailable (): Promise<void> {}

  async create (cluster: Cluster, location: Location): Promise<void> {
    const { schema } = location
    const prelude = `${cluster.lockTimeoutSql}; select pg_advisory_xact_lock(hashtext(${literal(`rows ${schema}`)}))`
    await cluster.getServer(location.server).withTransaction(location, prelude, async (sql) => {
      if (!await hasSchema(sql, schema)) await sql.unsafe(`create schema ${identifier(schema)}`)
      await assertNotUsedByOtherApp(sql, cluster.settings.systemSchema, schema)
    })
  }

  async provision (cluster: Cluster, placement: PlacementRecord, steps: ProvisioningSteps): Promise<void> {
    // Only the first tenant migrates the tables. After that, they change only when an operator runs the migrations.
    if (!await cluster.placements.hasRowTenant(placement)) {
      await steps.setUpDatabase()
      await this.create(cluster, placement)
      await steps.migrate()
      const role = await this.getRole(cluster, cluster.getServer(placement.server))
      await assertNotClosedByOtherOwner(cluster, placement, role, await steps.listTenantRelations())
    }
    if (!placement.adopted) {
      // This follows the migrations, because one of them may give existing rows this tenant's id.
      if (await hasTenantRows(cluster, placement, await steps.listTenantRelations())) {
        const message = `There are rows with the id ${quote(placement.tenantId)} already`
        throw new TenancyError('CONFLICT', `${message}. Take them over with ${HOW_TO_ADOPT}`)
      }
      steps.markDataAsOwn()
    }
    await steps.runPerTenantMigrations()
    await steps.seedAndActivate()
    await steps.catchUp()
  }

  locateLedger ({ systemSchema }: DatabaseSettings, { schema }: Location): LedgerAddress {
    return locateRowTablesLedger(systemSchema, schema)
  }

  async getRole (cluster: Cluster, server: Server): Promise<string> {
    const role = await cluster.roles.get(server, 'row')
    if (role !== null) return role
    const message = 'A row tenant needs a role, because the owner ignores policies. Remove role: false'
    throw new TenancyError('BAD_OPTION', message)
  }

  getCommonGrants (settings: DatabaseSettings, { schema }: Location): CommonGrants {
    return new CommonGrants(settings, { rowSchema: schema, closesOtherRelations: true })
  }

  async audit (cluster: Cluster, location: Location, tenantRelations: ReadonlySet<string>): Promise<Problem[]> {
    const server = cluster.getServer(location.server)
    const grants = this.getCommonGrants(cluster.settings, location)
    return await auditAccess(server, await this.getRole(cluster, server), grants, tenantRelations)
  }

  async destroy (
    cluster: Cluster,
    placement: PlacementRecord,
    readTenantRelations: () => Promise<ReadonlySet<string>>
  ): Promise<void> {
    await deleteTenantRows(cluster, placement, await readTenantRelations())
  }

  /** A row tenant writes no rows before its placement reaches `seeding`. */
  async destroyUnfinished (): Promise<void> {}
}

/** Two apps with different namespaces may each have a tenant with the same id, and those would then share rows. */
async function assertNotUsedByOtherApp (sql: ISql, systemSchema: string, rowSchema: string): Promise<void> {
  const otherSystemSchemas = await sql<Array<{ name: string }>>`
    select nspname::text as name from pg_namespace n join pg_class c on relname = 'migrations' and relnamespace = n.oid
    where nspname ~ '^tenancy(_|$)' and nspname <> ${systemSchema}
      and has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select')`
  for (const { name } of otherSystemSchemas) {
    const { table, key } = locateRowTablesLedger(name, rowSchema)
    if ((await sql.unsafe(`select from ${table} where target = ${literal(key)} limit 1`)).count === 0) continue
    const message = `The schema ${quote(rowSchema)} holds the rows of an app with another namespace. Set rowSchema`
    throw new TenancyError('BAD_OPTION', message)
  }
}
