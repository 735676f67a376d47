import { resolve } from 'node:path'
import { getTableName, is } from 'drizzle-orm'
import {
  getMaterializedViewConfig,
  getTableConfig,
  getViewConfig,
  PgMaterializedView,
  PgTable,
  PgView
} from 'drizzle-orm/pg-core'
import { isObject, MAX_DELAY, option, REGISTER_OPTIONS } from '../shared/checks.js'
import { TenancyError } from '../shared/errors.js'
import { buildSystemSchemaName, DEFAULT_NAMESPACE } from '../shared/names.js'
import { checkDriverOptions, checkPooler, checkUrl, CONNECTION_OPTIONS } from '../shared/postgres/client-options.js'
import { getTableContexts } from './adapters/drizzle/schema/contexts.js'
import type { ServerOptions, TenantDatabaseOptions } from './options.js'
import { checkName, isSystemSchema } from './sql/identifiers.js'
import { ISOLATIONS, type Isolation } from './types.js'

export interface ServerSettings extends ServerOptions {
  readonly maxConnections: number
  readonly maxConnectionsPerTenant: number
}

export interface RelationName {
  readonly schema: string | undefined
  readonly name: string
}

export interface SharedRelation extends RelationName {
  readonly isWritable: boolean
}

export interface ScopedTable {
  readonly table: string
  readonly context: string
  readonly isRequired: boolean
}

export interface DatabaseSettings {
  readonly servers: ReadonlyMap<string, ServerSettings>
  readonly isolation: Isolation
  readonly systemSchema: string
  readonly folders: { readonly tenant?: string, readonly central?: string, readonly shared?: string }
  readonly seed: TenantDatabaseOptions['seed']
  /** A name, `false` for none, or `undefined` for one of our own making. */
  readonly roles: Readonly<Partial<Record<Isolation, string | false>>>
  readonly prefix: string
  readonly suffix: string
  readonly rowSchema: string
  readonly sharedSchemas: readonly string[]
  readonly sharedTables: readonly SharedRelation[]
  /** The tables and views of the app's Drizzle schema. */
  readonly declared: readonly RelationName[]
  /** Each context of each table in that schema. */
  readonly scopedTables: readonly ScopedTable[]
  readonly acquireTimeout: number
  readonly statementTimeout: number
  readonly idleTransactionTimeout: number
  readonly lockTimeout: number
}

export const DEFAULT_SERVER = 'default'

const OWNER = 'the database plugin'
const SERVER_KEYS = ['url', 'adminUrl', 'options', 'pooler', 'maxConnections', 'maxConnectionsPerTenant']
const KEYS = [
  ...SERVER_KEYS,
  'isolation',
  'schema',
  'centralSchema',
  'migrations',
  'centralMigrations',
  'sharedMigrations',
  'seed',
  'servers',
  'role',
  'prefix',
  'suffix',
  'rowSchema',
  'sharedSchemas',
  'sharedTables',
  'acquireTimeout',
  'statementTimeout',
  'idleTransactionTimeout',
  'lockTimeout',
  'casing',
  'logger'
]
/** What is left of Postgres's 63 bytes beside the longest name of an id. */
const MAX_AFFIXES = 23
const DAY_MS = 86_400_000

const bad = (message: string): TenancyError => new TenancyError('BAD_OPTION', message)

export function parseDatabaseSettings (options: TenantDatabaseOptions, namespace: string): DatabaseSettings {
  option.keys(`The options object of ${OWNER}`, options, [...KEYS, ...REGISTER_OPTIONS])
  option.optionalFunction('seed', options.seed)
  if (options.casing !== undefined) option.oneOf('casing', options.casing, ['snake_case', 'camelCase'])
  for (const key of ['schema', 'centralSchema'] as const) {
    if (options[key] !== undefined && !isObject(options[key])) {
      throw option.error(key, "your Drizzle tables, as from `import * as schema from './schema.js'`", options[key])
    }
  }
  const isolation = option.oneOf('isolation', options.isolation ?? 'schema', ISOLATIONS)
  const sharedSchemas = option
    .array('sharedSchemas', options.sharedSchemas ?? ['public'])
    .map((name) => schemaName('An item of sharedSchemas', name))
  if (sharedSchemas.length === 0) {
    throw bad("sharedSchemas needs a schema for extensions to go into, such as ['public']")
  }
  const folder = (key: 'migrations' | 'centralMigrations' | 'sharedMigrations'): string | undefined =>
    options[key] === undefined ? undefined : resolve(option.text(key, options[key], 4096))
  return {
    servers: serversOf(options),
    isolation,
    systemSchema: buildSystemSchemaName(namespace),
    folders: { tenant: folder('migrations'), central: folder('centralMigrations'), shared: folder('sharedMigrations') },
    seed: options.seed,
    roles: rolesOf(options, isolation),
    ...affixesOf(options, namespace),
    rowSchema: schemaName('rowSchema', options.rowSchema ?? 'public'),
    sharedSchemas,
    sharedTables: sharedTablesOf(options.sharedTables ?? {}),
    declared: Object.values(options.schema ?? {}).flatMap((value) => relationOf(value) ?? []),
    scopedTables: Object.values(options.schema ?? {}).flatMap((table) =>
      is(table, PgTable)
        ? getTableContexts(table).map(({ name, isRequired }) => ({
          table: getTableName(table),
          context: name,
          isRequired
        }))
        : []
    ),
    acquireTimeout: option.integer('acquireTimeout', options.acquireTimeout ?? 10_000, 1, DAY_MS),
    statementTimeout: option.integer('statementTimeout', options.statementTimeout ?? 30_000, 0, DAY_MS),
    idleTransactionTimeout: option.integer(
      'idleTransactionTimeout',
      options.idleTransactionTimeout ?? 60_000,
      0,
      MAX_DELAY
    ),
    lockTimeout: option.integer('lockTimeout', options.lockTimeout ?? 5000, 0, MAX_DELAY)
  }
}

function serversOf (options: TenantDatabaseOptions): Map<string, ServerSettings> {
  const { servers = {} } = options
  if (!isObject(servers)) throw bad('servers must be an object such as { eu: { url } }')
  const main = serverOf(OWNER, options, 20)
  return new Map([[DEFAULT_SERVER, main], ...Object.entries(servers).map(([name, server]): [string, ServerSettings] => {
    if (!/^[a-z][a-z0-9_-]{0,31}$/.test(name) || name === DEFAULT_SERVER) {
      throw bad(
        'Each key of servers must be a lower-case word of up to 32 characters other than "default", which is ' +
          'the server of url'
      )
    }
    if (!isObject(server)) throw bad(`servers.${name} must be an object such as { url }`)
    option.keys(`servers.${name}`, server, SERVER_KEYS)
    return [name, serverOf(`the server ${name}`, server, main.maxConnections)]
  })])
}

function serverOf (owner: string, server: ServerOptions, defaultMax: number): ServerSettings {
  const { options = {}, pooler } = server
  checkDriverOptions(owner, options, CONNECTION_OPTIONS)
  checkPooler(owner, pooler)
  const max = option.integer(`maxConnections of ${owner}`, server.maxConnections ?? defaultMax, 1, 10_000)
  return {
    url: checkUrl(owner, 'url', server.url, options),
    adminUrl: server.adminUrl === undefined ? undefined : checkUrl(owner, 'adminUrl', server.adminUrl, options),
    options: { ...options },
    pooler,
    maxConnections: max,
    maxConnectionsPerTenant: option.integer(
      `maxConnectionsPerTenant of ${owner}`,
      server.maxConnectionsPerTenant ?? (max <= 2 ? max : Math.floor(max * 0.75)),
      1,
      max
    )
  }
}

function rolesOf ({ role = {}, schema = {} }: TenantDatabaseOptions, isolation: Isolation): DatabaseSettings['roles'] {
  if (role !== false) option.keys('role', role, ISOLATIONS)
  const given: Partial<Record<Isolation, unknown>> =
    role === false ? { row: false, schema: false, database: false } : role
  const roles = Object.fromEntries(ISOLATIONS.map((mode) => {
    const name = given[mode]
    return [mode, name === undefined || name === false ? name : checkName(option, `role.${mode}`, name)]
  }))
  const guarded = Object.values(schema).find((table) => is(table, PgTable) && getTableConfig(table).policies.length > 0)
  if (roles.row === false && isolation === 'row') {
    throw bad('Row isolation rests on a role, because the owner ignores policies. Remove role: false')
  }
  if (guarded !== undefined && (roles.schema === false || roles.database === false)) {
    throw bad(`The table ${relationOf(guarded)?.name} has a policy, which the owner would ignore. Remove role: false`)
  }
  if (typeof roles.row === 'string' && roles.row === roles.schema) {
    throw bad(
      'role.row and role.schema must differ, or a table missing from a schema would fall through to the shared rows'
    )
  }
  return roles
}

function affixesOf (options: TenantDatabaseOptions, namespace: string): { prefix: string, suffix: string } {
  const { prefix = namespace === DEFAULT_NAMESPACE ? 'tenant_' : `${namespace}_`, suffix = '' } = options
  for (const [name, value] of Object.entries({ prefix, suffix })) {
    if (typeof value !== 'string' || !/^[\w-]*$/.test(value)) {
      throw option.error(name, 'letters, digits, hyphens and underscores', value)
    }
  }
  if (prefix.length + suffix.length > MAX_AFFIXES) {
    throw bad(`prefix and suffix may have ${MAX_AFFIXES} characters together, since Postgres cuts names at 63`)
  }
  if (prefix !== '' && isSystemSchema(`${prefix}x`)) {
    throw option.error('prefix', 'one that starts with neither "pg_" nor "tenancy_"', prefix)
  }
  return { prefix, suffix }
}

function schemaName (name: string, value: unknown): string {
  const schema = checkName(option, name, value)
  if (isSystemSchema(schema)) throw option.error(name, "a schema of the app's own", value)
  return schema
}

function sharedTablesOf (shared: NonNullable<TenantDatabaseOptions['sharedTables']>): SharedRelation[] {
  option.keys('sharedTables', shared, ['read', 'write'])
  return (['write', 'read'] as const).flatMap((access) =>
    option.array(`sharedTables.${access}`, shared[access] ?? []).map((table) => {
      const parts = typeof table === 'string' ? /^(?:([^.]+)\.)?([^.]+)$/.exec(table.trim()) : null
      const relation = parts?.[2] === undefined ? relationOf(table) : { schema: parts[1], name: parts[2] }
      if (relation === undefined) {
        throw option.error(`An item of sharedTables.${access}`, 'a Drizzle table or its name', table)
      }
      return { ...relation, isWritable: access === 'write' }
    })
  )
}

function relationOf (value: unknown): RelationName | undefined {
  const config = is(value, PgTable)
    ? getTableConfig(value)
    : is(value, PgView)
      ? getViewConfig(value)
      : is(value, PgMaterializedView)
        ? getMaterializedViewConfig(value)
        : undefined
  return config === undefined ? undefined : { schema: config.schema, name: config.name }
}
