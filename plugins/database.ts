import type { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { Publisher } from '../lib/core/monitoring/publisher.js'
import { parseId } from '../lib/core/registry/fields.js'
import { centralOwner } from '../lib/core/scope/owners.js'
import type { Tenancy } from '../lib/core/tenancy.js'
import { assertKnownDrizzle } from '../lib/database/adapters/drizzle/drizzle-internals.js'
import { drizzleSchemaReader } from '../lib/database/adapters/drizzle/schema-reader.js'
import { createDatabaseViews, type DatabaseViews } from '../lib/database/adapters/drizzle/view.js'
import { boot } from '../lib/database/boot.js'
import { Cluster } from '../lib/database/cluster.js'
import { runDoctor } from '../lib/database/doctor/doctor.js'
import { Bindings } from '../lib/database/executor/bindings.js'
import { createExecutorFactory } from '../lib/database/executor/executor.js'
import { ReadableTenants } from '../lib/database/executor/readable-tenants.js'
import { createMigrations } from '../lib/database/migrations/api.js'
import { createModuleRunner } from '../lib/database/migrations/apply/module-runner.js'
import type { Migrations } from '../lib/database/migrations/types.js'
import type { TenantDatabaseOptions } from '../lib/database/options.js'
import { assertNotPlacedElsewhere } from '../lib/database/placement/placement-request.js'
import { checkServerHealth } from '../lib/database/pool/health-check.js'
import { createDatabaseProvisioner } from '../lib/database/provisioner.js'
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
    /** Where the tenant's data is, or `null` if it has no placement. */
    placement (id: TenantId): Promise<Placement | null>
    /** Runs the `seed` option again for a tenant that exists. */
    seed (id: TenantId): Promise<void>
    /** Looks for unsafe or unusable tables, drift and half-made tenants. It changes no tenant's data. */
    doctor (): Promise<Problem[]>
  }

  interface TenancyStats {
    /** By server. */
    connections: Record<string, ConnectionStats>
  }
}

async function fastifyTenantDatabase (app: FastifyInstance, options: TenantDatabaseOptions): Promise<void> {
  const kernel = getKernel(app)
  assertKnownDrizzle()
  const settings = parseDatabaseSettings(options, kernel.namespace, drizzleSchemaReader)
  const cluster = new Cluster(settings)
  kernel.shutdown.add(async () => await cluster.close())
  await boot(cluster, app.log).catch(async (error: unknown) => {
    await cluster.close()
    throw error
  })

  // A query goes from a Drizzle view to an executor, which sends it with its tenant's binding.
  const bindings = new Bindings(cluster, new ReadableTenants(kernel, cluster), () => kernel.scopes.hasContexts)
  const createViews = (source: Pick<Bindings, 'get'>, tables: TenantDatabaseOptions['schema']): DatabaseViews =>
    createDatabaseViews(createExecutorFactory(source, settings.idleTransactionTimeout), tables, options)
  const centralSchema = options.centralSchema ?? options.schema
  const tenantViews = createViews(bindings, options.schema)
  const centralViews = createViews(bindings, centralSchema)
  app.tenancy.addResource('db', {
    view: (owner) => (owner === centralOwner ? centralViews : tenantViews)(owner) as unknown as TenantDatabase
  })

  const publisher = new Publisher('fastify-tenancy:migrate', kernel.publisherContext)
  const runModule = createModuleRunner(kernel, bindings, (binding) => ({
    db: createViews({ get: () => binding }, centralSchema)(centralOwner)
  }))
  app.tenancy.addProvisioner('database', createDatabaseProvisioner(cluster, bindings, publisher, runModule))

  kernel.hooks.add('checkProvision', async (handle, input) =>
    await assertNotPlacedElsewhere(cluster.placements, handle, input.database as PlacementRequest | undefined))
  kernel.hooks.add('requiredContexts', () =>
    settings.tableContexts.map(({ context, table }) => ({ name: context, requiredBy: `The table ${table}` })))
  kernel.stats.add('connections', () => cluster.stats())
  for (const name of settings.servers.keys()) {
    const check = () => checkServerHealth(cluster.getServer(name))
    kernel.readiness.add('servers', name, check, { probe: 'database', server: name })
  }

  const migrations = kernel.work.trackMethods(createMigrations(kernel, cluster, publisher, runModule))
  const members: Pick<Tenancy, 'migrations' | 'placement' | 'seed' | 'doctor'> = {
    migrations,
    doctor: async () => await kernel.work.track(() => runDoctor(kernel, cluster, migrations, app.log)),

    async placement (id) {
      const record = await cluster.placements.get(parseId(id))
      if (record === undefined || record.state === 'purged') return null
      const { isolation, server, schema } = record
      const database = record.database ?? (await cluster.getServer(server).getInfo()).database
      return { isolation, server, database, schema }
    },

    async seed (id) {
      if (settings.seed === undefined) {
        throw new TenancyError('UNSUPPORTED', 'There is nothing to seed with. Give the database plugin a seed function')
      }
      await app.tenancy.run(id, settings.seed)
    }
  }
  Object.assign(app.tenancy, members)
}

/** Gives each tenant a Drizzle instance as `scope.db`, over its own database, its own schema or shared rows. */
const tenantDatabase: FastifyPluginAsync<TenantDatabaseOptions> = fp(
  fastifyTenantDatabase,
  pluginMeta('fastify-tenancy/database')
)

export default tenantDatabase
