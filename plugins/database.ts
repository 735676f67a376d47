import type { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { Publisher } from '../lib/core/monitoring/publisher.js'
import { parseId } from '../lib/core/registry/fields.js'
import { centralOwner } from '../lib/core/scope/owners.js'
import type { ResourceOwner } from '../lib/core/scope/types.js'
import type { Tenancy } from '../lib/core/tenancy.js'
import { databaseViews } from '../lib/database/adapters/drizzle/view.js'
import { boot } from '../lib/database/boot.js'
import { Cluster } from '../lib/database/cluster.js'
import { doctor } from '../lib/database/doctor/doctor.js'
import { Bindings } from '../lib/database/executor/bindings.js'
import { ReadableTenants } from '../lib/database/executor/readable-tenants.js'
import { createMigrations } from '../lib/database/migrations/api.js'
import type { Migrations } from '../lib/database/migrations/types.js'
import { createModuleHost } from '../lib/database/migrations/apply/module-runner.js'
import type { TenantDatabaseOptions } from '../lib/database/options.js'
import { checkServerHealth } from '../lib/database/pool/health-check.js'
import { databaseProvisioner } from '../lib/database/provisioner.js'
import { parseDatabaseSettings } from '../lib/database/settings.js'
import type { ConnectionStats, Placement, PlacementRequest, Problem } from '../lib/database/types.js'
import { TenancyError } from '../lib/shared/errors.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type { TenantId } from '../lib/shared/tenant.js'
import type {} from './tenancy.js'

export type { ServerOptions, SharedTable, TenantDatabaseOptions } from '../lib/database/options.js'
export type { ConnectionStats, Isolation, Placement, PlacementRequest, Problem } from '../lib/database/types.js'
export type {
  BaselineOptions,
  CheckOptions,
  MigrateOptions,
  MigrationCheck,
  MigrationResult,
  Migrations,
  MigrationSelection,
  ModeCheck,
  RollbackOptions,
  RunMigrationsOptions
} from '../lib/database/migrations/types.js'

/** Merge `schema: typeof schema`, and `centralSchema` if you pass one, into this interface to type `db.query`. */
export interface DatabaseTypes {}

type SchemaOf<Key extends string, Otherwise> =
  DatabaseTypes extends Record<Key, infer Schema extends Record<string, unknown>> ? Schema : Otherwise

export type TenantDatabase = PostgresJsDatabase<SchemaOf<'schema', Record<string, never>>>
export type CentralDatabase = PostgresJsDatabase<SchemaOf<'centralSchema', SchemaOf<'schema', Record<string, never>>>>

declare module './tenancy.js' {
  interface TenantResources { db: TenantDatabase }
  interface CentralResources { db: CentralDatabase }

  interface ProvisionInput { database?: PlacementRequest }

  interface Tenancy {
    readonly migrations: Migrations
    /** `null` for a tenant that has none. */
    placement (id: TenantId): Promise<Placement | null>
    /** Runs the `seed` option again for a tenant that exists. */
    seed (id: TenantId): Promise<void>
    /** Looks for what is unsafe, behind or half made. It changes no tenant's data. */
    doctor (): Promise<Problem[]>
  }

  interface TenancyStats {
    /** By server. */
    connections: Record<string, ConnectionStats>
  }
}

async function fastifyTenantDatabase (app: FastifyInstance, options: TenantDatabaseOptions): Promise<void> {
  const kernel = getKernel(app)
  const settings = parseDatabaseSettings(options, kernel.namespace)
  const cluster = new Cluster(settings)
  kernel.shutdown.add(async () => await cluster.close())
  await boot(cluster, app.log).catch(async (error: unknown) => {
    await cluster.close()
    throw error
  })

  const bindings = new Bindings(cluster, new ReadableTenants(kernel, cluster), () => kernel.scopes.hasContexts)
  const ofTenant = databaseViews(bindings, options.schema, options, settings.idleTransactionTimeout)
  const ofCentral = databaseViews(
    bindings,
    options.centralSchema ?? options.schema,
    options,
    settings.idleTransactionTimeout
  )
  const view = (owner: ResourceOwner): TenantDatabase =>
    (owner === centralOwner ? ofCentral : ofTenant)(owner) as unknown as TenantDatabase
  const publisher = new Publisher('fastify-tenancy:migrate', kernel.publisherContext)
  const modules = createModuleHost(kernel, bindings, (binding) =>
    databaseViews(
      { of: () => binding },
      options.centralSchema ?? options.schema,
      options,
      settings.idleTransactionTimeout
    )(centralOwner)
  )
  app.tenancy.addResource('db', { view })
  app.tenancy.addProvisioner('database', databaseProvisioner(cluster, bindings, publisher, modules))
  kernel.hooks.add('requiredContexts', () =>
    settings.scopedTables.map(({ context, table }) => ({ name: context, requiredBy: `The table ${table}` })))
  kernel.stats.add('connections', () => cluster.stats())
  for (const name of settings.servers.keys()) {
    const check = () => checkServerHealth(cluster.server(name))
    kernel.readiness.add('servers', name, check, { probe: 'database', server: name })
  }

  const migrations = createMigrations(kernel, cluster, publisher, modules)
  const added: Pick<Tenancy, 'migrations' | 'placement' | 'seed' | 'doctor'> = {
    migrations,
    doctor: async () => await doctor(kernel, cluster, migrations),

    async placement (id) {
      const row = await cluster.placements.get(parseId(id))
      if (row === undefined || row.state === 'purged') return null
      const { isolation, server, schema } = row
      return { isolation, server, database: row.database ?? (await cluster.server(server).identity()).database, schema }
    },

    async seed (id) {
      if (settings.seed === undefined) {
        throw new TenancyError('UNSUPPORTED', 'There is nothing to seed with. Give the database plugin a seed function')
      }
      await app.tenancy.run(id, settings.seed)
    }
  }
  Object.assign(app.tenancy, added)
}

/** Gives each tenant a Drizzle instance as `scope.db`, over its own database, its own schema or shared rows. */
const tenantDatabase: FastifyPluginAsync<TenantDatabaseOptions> = fp(
  fastifyTenantDatabase,
  pluginMeta('fastify-tenancy/database')
)

export default tenantDatabase
