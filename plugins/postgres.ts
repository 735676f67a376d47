import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import type { UnlessResource } from '../lib/core/tenancy.js'
import type { TenantPool } from '../lib/database/adapters/pg/types.js'
import type { Migrations } from '../lib/database/migrations/types.js'
import type { TenantPostgresOptions } from '../lib/database/options.js'
import type { ReplicateOptions, ReplicationResult } from '../lib/database/replication/types.js'
import { parseDatabaseSettings } from '../lib/database/settings.js'
import { setUpDatabase } from '../lib/database/setup.js'
import type { ConnectionStats, Placement, PlacementRequest, Problem, SpareStats } from '../lib/database/types.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type { TenantId } from '../lib/shared/tenant.js'
import type {} from './tenancy.js'

export { COMMON_ID } from '../lib/shared/names.js'
export type { QueryConfig, QueryResult, TenantClient, TenantPool } from '../lib/database/adapters/pg/types.js'
export type { StreamOptions } from '../lib/database/executor/cursor.js'
export type { ServerLookup, ServerOptions, TenantPostgresOptions } from '../lib/database/options.js'
export type { ReplicateOptions, ReplicationResult } from '../lib/database/replication/types.js'
export type {
  ConnectionStats,
  Isolation,
  Placement,
  PlacementChoice,
  PlacementRequest,
  Problem,
  SpareStats
} from '../lib/database/types.js'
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

declare module '../lib/core/scope/types.js' {
  interface ReplaceableResources { pg: TenantPool }
}

declare module './tenancy.js' {
  interface ProvisionInput { database?: PlacementRequest }

  interface Tenancy {
    readonly migrations: Migrations
    /** Where the tenant's data is, or `null` if it has no placement. */
    placement (id: TenantId): Promise<Placement | null>
    /** Runs the `seed` option again for a tenant that exists. */
    seed (id: TenantId): Promise<void>
    /** Looks for unsafe or unusable tables, drift and half-made tenants. It changes no tenant's data. */
    doctor (): Promise<Problem[]>
    /** Copies the tables of `sharedTables.replicate` now. It does not reject for a database that fails. */
    readonly replicate: UnlessResource<'replicate', (options?: ReplicateOptions) => Promise<ReplicationResult[]>>
  }

  interface TenancyStats {
    /** By server. Of the servers of a `servers` function, only those that are in use. */
    connections: Record<string, ConnectionStats>
    /** One item for each isolation mode and server that has spares. Absent without the option `spares`. */
    spares?: SpareStats[]
  }
}

async function fastifyTenantPostgres (app: FastifyInstance, options: TenantPostgresOptions): Promise<void> {
  await setUpDatabase(app, parseDatabaseSettings(options, getKernel(app).namespace))
}

/**
 * Gives each tenant its own database, its own schema or shared rows, as `scope.pg`. That has the shape of a
 * node-postgres pool, so query builders such as Kysely and Knex can use it.
 */
const tenantPostgres: FastifyPluginAsync<TenantPostgresOptions> = fp(
  fastifyTenantPostgres,
  pluginMeta('fastify-tenancy/postgres')
)

export default tenantPostgres
