import type { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { centralOwner } from '../lib/core/scope/owners.js'
import { assertKnownDrizzle } from '../lib/database/adapters/drizzle/drizzle-internals.js'
import {
  createSessionConfigs,
  parseDrizzleSettings,
  type TenantDatabaseOptions
} from '../lib/database/adapters/drizzle/options.js'
import type { ByDrizzleVersion } from '../lib/database/adapters/drizzle/version.js'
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
  PlacementChoice,
  PlacementRequest,
  Problem,
  ReplicateOptions,
  ReplicationResult,
  RollbackOptions,
  RunMigrationsOptions,
  ServerLookup,
  ServerOptions,
  SpareStats
} from './postgres.js'

/**
 * Merge `schema: typeof schema`, and `centralSchema` if you pass one, into this interface to type `db.query`. With
 * Drizzle 1, merge `relations: typeof relations` and `centralRelations`.
 */
export interface DatabaseTypes {}

type SchemaOf<Key extends string, Otherwise> =
  DatabaseTypes extends Record<Key, infer Schema extends Record<string, unknown>> ? Schema : Otherwise

type TenantSchema = ByDrizzleVersion<SchemaOf<'schema', Record<string, never>>, SchemaOf<'relations', {}>>
type CentralSchema = SchemaOf<ByDrizzleVersion<'centralSchema', 'centralRelations'>, TenantSchema>

export type TenantDatabase = PostgresJsDatabase<TenantSchema>
export type CentralDatabase = PostgresJsDatabase<CentralSchema>

declare module './tenancy.js' {
  interface TenantResources { db: TenantDatabase }
  interface CentralResources { db: CentralDatabase }
}

async function fastifyTenantDatabase (app: FastifyInstance, options: TenantDatabaseOptions): Promise<void> {
  const { namespace } = getKernel(app)
  assertKnownDrizzle()
  const settings = parseDrizzleSettings(options, namespace)
  const configs = createSessionConfigs(options)
  await setUpDatabase(app, settings, {
    addResources (createExecutor) {
      const tenantViews = createDatabaseViews(createExecutor, configs.tenant)
      const centralViews = createDatabaseViews(createExecutor, configs.central)
      app.tenancy.addResource('db', {
        view: (owner) => (owner === centralOwner ? centralViews : tenantViews)(owner) as unknown as TenantDatabase
      })
    },
    createCentralResources: (createExecutor) =>
      ({ db: createDatabaseViews(createExecutor, configs.central)(centralOwner) })
  })
}

/** All that fastify-tenancy/postgres does, and a Drizzle instance for each tenant as `scope.db`. */
const tenantDatabase: FastifyPluginAsync<TenantDatabaseOptions> = fp(
  fastifyTenantDatabase,
  pluginMeta('fastify-tenancy/database')
)

export default tenantDatabase
