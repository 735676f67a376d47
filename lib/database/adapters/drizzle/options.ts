// The options that the database plugin has beyond those of fastify-tenancy/postgres.
import { DefaultLogger, is, Table, View, type Logger } from 'drizzle-orm'
import { isObject, option } from '../../../shared/checks.js'
import { badOption } from '../../../shared/errors.js'
import type { TenantPostgresOptions } from '../../options.js'
import { parseDatabaseSettings, type DatabaseSettings } from '../../settings.js'
import { drizzleSchemaReader } from './schema-reader.js'
import type { SessionConfig } from './session-config.js'
import { createSessionConfig0 } from './v0/query.js'
import { createSessionConfig1 } from './v1/query.js'
import { IS_DRIZZLE_1 } from './version.js'

/** A Drizzle table or view, or a name such as `plans` or `billing.plans`. */
export type SharedTable = Table | View | string

export interface TenantDatabaseOptions extends Omit<TenantPostgresOptions, 'sharedTables'> {
  /** With Drizzle 0.45: the app's Drizzle schema, for relational queries. */
  schema?: Record<string, unknown>
  /** With Drizzle 0.45: the Drizzle schema of `central.db`. By default, the value of `schema`. */
  centralSchema?: Record<string, unknown>
  /** With Drizzle 1: the result of `defineRelations`, for relational queries. */
  relations?: Record<string, { table: object }>
  /** With Drizzle 1: the relations of `central.db`. By default, the value of `relations`. */
  centralRelations?: Record<string, { table: object }>
  /** The only tables outside their own that tenants may use. */
  sharedTables?: {
    read?: readonly SharedTable[]
    write?: readonly SharedTable[]
    /** Tenants may read these, and their rows are copied from the central database to every other. */
    replicate?: readonly SharedTable[]
  }
  /** As in Drizzle 0.45. With Drizzle 1, each table has its own casing. */
  casing?: 'snake_case' | 'camelCase'
  logger?: boolean | Logger
}

const KEYS = ['schema', 'centralSchema', 'relations', 'centralRelations', 'casing', 'logger']

/** The options that only the other version of Drizzle has, each with what to do in its place. */
const CURES = IS_DRIZZLE_1
  ? {
      schema: 'Pass relations: defineRelations(schema) in its place',
      centralSchema: 'Pass centralRelations: defineRelations(centralSchema) in its place',
      casing: "Remove it, and give each table its casing: the casing option of tenantTable, or Drizzle's " +
        'snakeCase.table or camelCase.table in place of pgTable'
    }
  : {
      relations: 'Pass your tables and their relations as schema, or upgrade drizzle-orm',
      centralRelations: 'Pass your tables and their relations as centralSchema, or upgrade drizzle-orm'
    }

function assertOptionsFitVersion (options: TenantDatabaseOptions): void {
  const [needed, installed] = IS_DRIZZLE_1 ? ['0.45', '1'] : ['1', '0.45']
  for (const [key, cure] of Object.entries(CURES)) {
    if (Reflect.get(options, key) === undefined) continue
    throw badOption(`The option ${key} is for drizzle-orm ${needed}, and the app has drizzle-orm ${installed}. ${cure}`)
  }
}

function isRelations (value: unknown): boolean {
  return isObject(value) && Object.values(value).every((entry) =>
    isObject(entry) && isObject(entry.relations) && (is(entry.table, Table) || is(entry.table, View)))
}

export function parseDrizzleSettings (options: TenantDatabaseOptions, namespace: string): DatabaseSettings {
  assertOptionsFitVersion(options)
  if (options.casing !== undefined) option.oneOf('casing', options.casing, ['snake_case', 'camelCase'])
  for (const key of ['schema', 'centralSchema'] as const) {
    if (options[key] !== undefined && !isObject(options[key])) {
      throw option.error(key, "your Drizzle tables, as from `import * as schema from './schema.js'`", options[key])
    }
  }
  for (const key of ['relations', 'centralRelations'] as const) {
    if (options[key] !== undefined && !isRelations(options[key])) {
      throw option.error(key, "what Drizzle's defineRelations(schema) returns", options[key])
    }
  }
  const tables = options.relations === undefined
    ? Object.values(options.schema ?? {})
    : Object.values(options.relations).map(({ table }) => table)
  return parseDatabaseSettings(options, namespace, { keys: KEYS, tables, reader: drizzleSchemaReader })
}

/** For options that `parseDrizzleSettings` has accepted. */
export function createSessionConfigs (options: TenantDatabaseOptions): Record<'tenant' | 'central', SessionConfig> {
  const { schema, centralSchema = schema, relations = {}, centralRelations = relations, casing } = options
  const logger = options.logger === true ? new DefaultLogger() : options.logger || undefined
  return IS_DRIZZLE_1
    ? { tenant: createSessionConfig1(relations, logger), central: createSessionConfig1(centralRelations, logger) }
    : {
        tenant: createSessionConfig0(schema, logger, casing),
        central: createSessionConfig0(centralSchema, logger, casing)
      }
}
