// The options that the database plugin has beyond those of fastify-tenancy/postgres.
import type { Logger, Table, View } from 'drizzle-orm'
import { isObject, option } from '../../../shared/checks.js'
import type { TenantPostgresOptions } from '../../options.js'
import { parseDatabaseSettings, type DatabaseSettings } from '../../settings.js'
import { drizzleSchemaReader } from './schema-reader.js'

/** A Drizzle table or view, or a name such as `plans` or `billing.plans`. */
export type SharedTable = Table | View | string

export interface TenantDatabaseOptions extends Omit<TenantPostgresOptions, 'sharedTables'> {
  /** The app's Drizzle schema, for relational queries. */
  schema?: Record<string, unknown>
  /** The Drizzle schema of `central.db`. By default, the value of `schema`. */
  centralSchema?: Record<string, unknown>
  /** The only tables outside their own that tenants may use. */
  sharedTables?: { read?: readonly SharedTable[], write?: readonly SharedTable[] }
  /** As in Drizzle. */
  casing?: 'snake_case' | 'camelCase'
  logger?: boolean | Logger
}

const KEYS = ['schema', 'centralSchema', 'casing', 'logger']

export function parseDrizzleSettings (options: TenantDatabaseOptions, namespace: string): DatabaseSettings {
  if (options.casing !== undefined) option.oneOf('casing', options.casing, ['snake_case', 'camelCase'])
  for (const key of ['schema', 'centralSchema'] as const) {
    if (options[key] !== undefined && !isObject(options[key])) {
      throw option.error(key, "your Drizzle tables, as from `import * as schema from './schema.js'`", options[key])
    }
  }
  const tables = Object.values(options.schema ?? {})
  return parseDatabaseSettings(options, namespace, { keys: KEYS, tables, reader: drizzleSchemaReader })
}
