import type { Logger, Table, View } from 'drizzle-orm'
import type postgres from 'postgres'
import type { Scope } from '../core/scope/types.js'
import type { Awaitable } from '../shared/awaitable.js'
import type { CONNECTION_OPTIONS } from '../shared/postgres/client-options.js'
import type { Isolation } from './types.js'

export interface ServerOptions {
  /** As `postgres://user:password@host:5432/database`. Its user owns the tables and runs the migrations. */
  url: string
  /** A direct connection as a user who may create databases and roles, for when `url` cannot. */
  adminUrl?: string
  /** Options of postgres.js, such as `ssl`. */
  options?: Pick<postgres.Options, typeof CONNECTION_OPTIONS[number]>
  /** Says that `url` is a pooler in transaction mode, such as PgBouncer. */
  pooler?: 'transaction'
  /** A hard limit for this server and process, whatever the number of tenants. 20 by default. */
  maxConnections?: number
  /** How many of them one tenant may hold at once. Three quarters by default. */
  maxConnectionsPerTenant?: number
}

/** A Drizzle table or view, or a name such as `plans` or `billing.plans`. */
export type SharedTable = Table | View | string

/**
 * Times are in milliseconds. The server's own options describe the central database, which is also the server
 * `default`.
 */
export interface TenantDatabaseOptions extends ServerOptions {
  /** For tenants that choose none. `schema` by default. Changing it moves no one. */
  isolation?: Isolation
  /** The app's Drizzle schema, for relational queries. */
  schema?: Record<string, unknown>
  /** The same for `central.db`. `schema` by default. */
  centralSchema?: Record<string, unknown>
  /**
   * A folder in the layout of drizzle-kit, Prisma, Flyway, golang-migrate, dbmate, goose or sql-migrate, or of numbered
   * files.
   */
  migrations?: string
  centralMigrations?: string
  /**
   * A folder that is applied once to every database, so that shared tables are there for tenants outside the central
   * one.
   */
  sharedMigrations?: string
  /** Runs as a new tenant, after its migrations. */
  seed?: (scope: Scope) => Awaitable<unknown>
  servers?: Readonly<Record<string, ServerOptions>>
  /**
   * Existing roles for tenants' statements, in place of those that the plugin makes. `false` runs them as the owner.
   */
  role?: false | { row?: string, schema?: string | false, database?: string | false }
  /**
   * Around the id, in the name of a tenant's schema or database. `tenant_` and nothing by default; 23 bytes together at
   * most.
   */
  prefix?: string
  suffix?: string
  /** Where row tenants' tables are. `public` by default. */
  rowSchema?: string
  /** Searched after a tenant's own schema. Extensions go into the first. `['public']` by default. */
  sharedSchemas?: readonly string[]
  /** The only tables outside their own that tenants may use. */
  sharedTables?: { read?: readonly SharedTable[], write?: readonly SharedTable[] }
  /** How long a statement waits for a connection. 10,000 by default. */
  acquireTimeout?: number
  /** How long one statement of `db` may run. 30,000 by default; 0 for no limit. */
  statementTimeout?: number
  /** How long a transaction may sit between statements. 60,000 by default; 0 for no limit. */
  idleTransactionTimeout?: number
  /** How long a migration waits for a table that is in use. 5,000 by default; 0 for no limit. */
  lockTimeout?: number
  /** As in Drizzle. */
  casing?: 'snake_case' | 'camelCase'
  logger?: boolean | Logger
}
