import type { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { centralOwner } from '../lib/core/scope/owners.js'
import { assertKnownDrizzle } from '../lib/database/adapters/drizzle/drizzle-internals.js'
import { parseDrizzleSettings, type TenantDatabaseOptions } from '../lib/database/adapters/drizzle/options.js'
import { createDatabaseViews } from '../lib/database/adapters/drizzle/view.js'
import { setUpDatabase } from '../lib/database/setup.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type {} from './tenancy.js'

export type { SharedTable, TenantDatabaseOptions } from '../lib/database/adapters/drizzle/options.js'
export type {
  BaselineOptions,
  CheckOptions,
  ConnectionStats,
  Isolation,
  MigrateOptions,
  MigrationCheck,
  MigrationResult,
  Migrations,
  MigrationSelection,
  ModeCheck,
  Placement,
  PlacementRequest,
  Problem,
  RollbackOptions,
  RunMigrationsOptions,
  ServerOptions
} from './postgres.js'

/** Merge `schema: typeof schema`, and `centralSchema` if you pass one, into this interface to type `db.query`. */
export interface DatabaseTypes {}

type SchemaOf<Key extends string, Otherwise> =
  DatabaseTypes extends Record<Key, infer Schema extends Record<string, unknown>> ? Schema : Otherwise

export type TenantDatabase = PostgresJsDatabase<SchemaOf<'schema', Record<string, never>>>
export type CentralDatabase = PostgresJsDatabase<SchemaOf<'centralSchema', SchemaOf<'schema', Record<string, never>>>>

declare module './tenancy.js' {
  interface TenantResources { db: TenantDatabase }
  interface CentralResources { db: CentralDatabase }
}

async function fastifyTenantDatabase (app: FastifyInstance, options: TenantDatabaseOptions): Promise<void> {
  const { namespace } = getKernel(app)
  assertKnownDrizzle()
  const centralSchema = options.centralSchema ?? options.schema
  await setUpDatabase(app, parseDrizzleSettings(options, namespace), {
    addResources (createExecutor) {
      const tenantViews = createDatabaseViews(createExecutor, options.schema, options)
      const centralViews = createDatabaseViews(createExecutor, centralSchema, options)
      app.tenancy.addResource('db', {
        view: (owner) => (owner === centralOwner ? centralViews : tenantViews)(owner) as unknown as TenantDatabase
      })
    },
    createCentralResources: (createExecutor) =>
      ({ db: createDatabaseViews(createExecutor, centralSchema, options)(centralOwner) })
  })
}

/** All that fastify-tenancy/postgres does, and a Drizzle instance for each tenant as `scope.db`. */
const tenantDatabase: FastifyPluginAsync<TenantDatabaseOptions> = fp(
  fastifyTenantDatabase,
  pluginMeta('fastify-tenancy/database')
)

export default tenantDatabase
