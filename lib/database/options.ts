import type postgres from 'postgres'
import type { Scope } from '../core/scope/types.js'
import type { Awaitable } from '../shared/awaitable.js'
import type { CONNECTION_OPTIONS } from '../shared/postgres/client-options.js'
import type { Tenant } from '../shared/tenant.js'
import type { TenantPool, TypeParsers } from './adapters/pg/types.js'
import type { Isolation, PlacementChoice } from './types.js'

export interface ServerOptions {
  /** As `postgres://user:password@host:5432/database`. Its user owns the tables and runs the migrations. */
  url: string
  /** A direct connection as a user who may create databases and roles. Needed only if the user of `url` may not. */
  adminUrl?: string
  /** Options of postgres.js, such as `ssl`. */
  options?: Pick<postgres.Options, typeof CONNECTION_OPTIONS[number]>
  /** Says that `url` is a pooler in transaction mode, such as PgBouncer. */
  pooler?: 'transaction'
  /** A hard limit for this server and process, whatever the number of tenants. 20 by default. */
  maxConnections?: number
  /** How many connections one tenant may hold at once. By default, three quarters of `maxConnections`. */
  maxConnectionsPerTenant?: number
}

/**
 * Returns the options of the server with that name, or nothing if there is none. It runs outside any tenant's scope,
 * may query the central database, and has `acquireTimeout` to answer.
 */
export type ServerLookup = (name: string) => Awaitable<ServerOptions | null | undefined>

/**
 * Times are in milliseconds. The server's own options describe the central database, which is also the server
 * `default`.
 */
export interface TenantPostgresOptions extends ServerOptions {
  /** The mode of new tenants that name none. `schema` by default. Changing it does not move existing tenants. */
  isolation?: Isolation
  /**
   * A folder in the layout of drizzle-kit, Prisma, Flyway, golang-migrate, dbmate, goose or sql-migrate, or of numbered
   * files.
   */
  migrations?: string
  /** A folder for the central database's own tables. */
  centralMigrations?: string
  /**
   * A folder that is applied once to every database, so that tenants outside the central database have the shared
   * tables too.
   */
  sharedMigrations?: string
  /**
   * Makes what the modules in the folders are called with, so that migrations of Kysely or Knex run as SQL files do.
   * `pg` belongs to one run of one migration. A data module opts out by exporting `migrationClient = false`.
   */
  migrationClient?: (pg: TenantPool) => Awaitable<object>
  /** Runs as a new tenant, after its migrations. */
  seed?: (scope: Scope) => Awaitable<unknown>
  /**
   * How many migrated schemas or databases all processes together keep ready for signups. A number is for the default
   * mode and server. With 0, the spares that exist are dropped.
   */
  spares?: number | ReadonlyArray<{ count: number, isolation?: 'schema' | 'database', server?: string }>
  /** Further servers for tenants, by name. A function is asked when a server is used, so it can add one at any time. */
  servers?: Readonly<Record<string, ServerOptions>> | ServerLookup
  /** Chooses for a new tenant that names neither a mode nor a server. What it leaves out gets the default. */
  place?: (tenant: Tenant) => Awaitable<PlacementChoice | null | undefined>
  /**
   * Existing roles to run tenants' statements as, instead of the roles that the plugin creates. With `false`, the
   * statements run as the user of `url`.
   */
  role?: false | { row?: string, schema?: string | false, database?: string | false }
  /**
   * The text before the id in the name of a tenant's schema or database. `tenant_` by default. `prefix` and `suffix`
   * may have 23 bytes together.
   */
  prefix?: string
  suffix?: string
  /** Where row tenants' tables are. `public` by default. */
  rowSchema?: string
  /** The schemas to search after a tenant's own. Extensions are installed in the first. `['public']` by default. */
  sharedSchemas?: readonly string[]
  /** The only tables outside their own that tenants may use, by names such as `plans` or `billing.plans`. */
  sharedTables?: {
    read?: readonly string[]
    write?: readonly string[]
    /** Tenants may read these, and their rows are copied from the central database to every other. */
    replicate?: readonly string[]
  }
  /** How soon the copying of a change to a replicated table begins. 10,000 by default; 0 for only on command. */
  replicationInterval?: number
  /** How long a statement waits for a connection. 10,000 by default. */
  acquireTimeout?: number
  /** How long one of the app's statements may run. 30,000 by default; 0 for no limit. */
  statementTimeout?: number
  /** How long a transaction may sit between statements. 60,000 by default; 0 for no limit. */
  idleTransactionTimeout?: number
  /** How long a migration waits for a table that is in use. 5,000 by default; 0 for no limit. */
  lockTimeout?: number
  /** The type parsers of `pg`, as in a node-postgres pool. By default, those of pg-types. */
  types?: TypeParsers
}
