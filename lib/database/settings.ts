// Validates the database plugin's options, and fills in their defaults.
import { resolve } from 'node:path'
import pgTypes from 'pg-types'
import { MAX_DELAY, option, REGISTER_OPTIONS } from '../shared/checks.js'
import { badOption } from '../shared/errors.js'
import { buildSystemSchemaName, DEFAULT_NAMESPACE } from '../shared/names.js'
import { toClientFactory } from './adapters/pg/migration-pool.js'
import type { TypeParsers } from './adapters/pg/types.js'
import type { ModuleSession } from './migrations/apply/module-session.js'
import type { ServerLookup, TenantPostgresOptions } from './options.js'
import { parseServers, SERVER_KEYS, type ServerSettings } from './server-settings.js'
import { parseSpares, type Stock } from './spares/options.js'
import { checkName, isSystemSchema } from './sql/identifiers.js'
import { ISOLATIONS, type Isolation } from './types.js'

export { DEFAULT_SERVER, type ServerSettings } from './server-settings.js'

export interface RelationName {
  readonly schema: string | undefined
  readonly name: string
}

export interface SharedRelation extends RelationName {
  readonly isWritable: boolean
  /** Whether its rows are copied from the central database to the others. Such a table is never writable. */
  readonly isReplicated: boolean
}

/** One context of one table. */
export interface TableContext {
  readonly table: string
  readonly context: string
  readonly isRequired: boolean
}

/** Reads the query layer's own descriptions of tables. Each method accepts any value. */
export interface SchemaReader {
  findRelationName (value: unknown): RelationName | undefined
  hasPolicy (value: unknown): boolean
  listContexts (value: unknown): TableContext[]
}

/** What a query layer adds to the options. */
export interface LayerOptions {
  /** The names of its own options. */
  readonly keys: readonly string[]
  /** The values of the app's schema, some of which are tables. */
  readonly tables: readonly unknown[]
  readonly reader: SchemaReader
}

/** The shared tables may also be a query layer's objects. */
type Options = Omit<TenantPostgresOptions, 'sharedTables'> & {
  sharedTables?: { read?: readonly unknown[], write?: readonly unknown[], replicate?: readonly unknown[] }
}

export interface DatabaseSettings {
  /** The servers that are known at boot. */
  readonly servers: ReadonlyMap<string, ServerSettings>
  /** Present if the option `servers` is a function. */
  readonly findServer: ServerLookup | undefined
  readonly place: Options['place']
  readonly isolation: Isolation
  /** The schema of the plugin's own tables. */
  readonly systemSchema: string
  readonly folders: { readonly tenant?: string, readonly central?: string, readonly shared?: string }
  /** Present if the option `migrationClient` is. */
  readonly createMigrationClient: ((session: ModuleSession) => Promise<unknown>) | undefined
  readonly seed: Options['seed']
  /** Absent without the option `spares`, and empty if that asks for none. */
  readonly spares: readonly Stock[] | undefined
  /** Each mode's tenant role: a name, `false` for none, or `undefined` for a role that the plugin creates. */
  readonly roles: Readonly<Partial<Record<Isolation, string | false>>>
  readonly prefix: string
  readonly suffix: string
  readonly rowSchema: string
  readonly sharedSchemas: readonly string[]
  readonly sharedTables: readonly SharedRelation[]
  readonly replicationInterval: number
  /** The tables and SQL views in the `schema` option. */
  readonly declaredRelations: readonly RelationName[]
  readonly tableContexts: readonly TableContext[]
  readonly acquireTimeout: number
  readonly statementTimeout: number
  readonly idleTransactionTimeout: number
  readonly lockTimeout: number
  readonly types: TypeParsers | undefined
}

const PLUGIN = 'the database plugin'
const KEYS = [
  ...SERVER_KEYS,
  'isolation',
  'migrations',
  'centralMigrations',
  'sharedMigrations',
  'migrationClient',
  'seed',
  'spares',
  'servers',
  'place',
  'role',
  'prefix',
  'suffix',
  'rowSchema',
  'sharedSchemas',
  'sharedTables',
  'replicationInterval',
  'acquireTimeout',
  'statementTimeout',
  'idleTransactionTimeout',
  'lockTimeout',
  'types'
]
const NO_LAYER: LayerOptions = {
  keys: [],
  tables: [],
  reader: { findRelationName: () => undefined, hasPolicy: () => false, listContexts: () => [] }
}
/** Postgres allows 63 bytes in a name, and a tenant's safe name takes up to 40 of them. */
const MAX_AFFIXES = 23
const DAY_MS = 86_400_000

export function parseDatabaseSettings (
  options: Options,
  namespace: string,
  { keys, tables, reader }: LayerOptions = NO_LAYER
): DatabaseSettings {
  option.keys(`The options object of ${PLUGIN}`, options, [...KEYS, ...keys, ...REGISTER_OPTIONS])
  option.optionalFunction('seed', options.seed)
  option.optionalFunction('place', options.place)
  if (options.types !== undefined) option.function('getTypeParser of types', Object(options.types).getTypeParser)
  const isolation = option.oneOf('isolation', options.isolation ?? 'schema', ISOLATIONS)
  const sharedSchemas = option
    .array('sharedSchemas', options.sharedSchemas ?? ['public'])
    .map((name) => parseSchemaName('An item of sharedSchemas', name))
  if (sharedSchemas.length === 0) {
    throw badOption("sharedSchemas needs a schema for extensions to go into, such as ['public']")
  }
  const folder = (key: 'migrations' | 'centralMigrations' | 'sharedMigrations'): string | undefined =>
    options[key] === undefined ? undefined : resolve(option.text(key, options[key], 4096))
  const servers = parseServers(options)
  const serverNames = typeof options.servers === 'function' ? undefined : [...servers.keys()]
  return {
    servers,
    findServer: typeof options.servers === 'function' ? options.servers : undefined,
    place: options.place,
    isolation,
    systemSchema: buildSystemSchemaName(namespace),
    folders: { tenant: folder('migrations'), central: folder('centralMigrations'), shared: folder('sharedMigrations') },
    createMigrationClient: parseMigrationClient(options),
    seed: options.seed,
    spares: parseSpares(options.spares, isolation, serverNames),
    roles: parseRoles(options, isolation, reader.findRelationName(tables.find(reader.hasPolicy))),
    ...parseAffixes(options, namespace),
    rowSchema: parseSchemaName('rowSchema', options.rowSchema ?? 'public'),
    sharedSchemas,
    sharedTables: parseSharedTables(options, sharedSchemas, reader),
    replicationInterval: parseReplicationInterval(options),
    declaredRelations: tables.flatMap((table) => reader.findRelationName(table) ?? []),
    tableContexts: tables.flatMap(reader.listContexts),
    acquireTimeout: option.integer('acquireTimeout', options.acquireTimeout ?? 10_000, 1, DAY_MS),
    statementTimeout: option.integer('statementTimeout', options.statementTimeout ?? 30_000, 0, DAY_MS),
    idleTransactionTimeout: option.integer(
      'idleTransactionTimeout',
      options.idleTransactionTimeout ?? 60_000,
      0,
      MAX_DELAY
    ),
    lockTimeout: option.integer('lockTimeout', options.lockTimeout ?? 5000, 0, MAX_DELAY),
    types: options.types
  }
}

function parseMigrationClient ({ migrationClient, types }: Options): DatabaseSettings['createMigrationClient'] {
  if (migrationClient === undefined) return undefined
  // An instance of Knex is a function too. It, or a function that ignores the pool, would migrate another database.
  if (typeof migrationClient !== 'function' || migrationClient.length === 0 || 'queryBuilder' in migrationClient) {
    throw badOption(
      'migrationClient must be a function that makes a client from the pool that it is given, such as ' +
        "(pg) => Knex({ client: 'pg', connectionPool: pg })"
    )
  }
  return toClientFactory(migrationClient, types ?? pgTypes)
}

function parseRoles (
  { role = {} }: Options,
  isolation: Isolation,
  tableWithPolicy: RelationName | undefined
): DatabaseSettings['roles'] {
  if (role !== false) option.keys('role', role, ISOLATIONS)
  const given: Partial<Record<Isolation, unknown>> =
    role === false ? { row: false, schema: false, database: false } : role
  const roles = Object.fromEntries(ISOLATIONS.map((mode) => {
    const name = given[mode]
    return [mode, name === undefined || name === false ? name : checkName(option, `role.${mode}`, name)]
  }))
  if (roles.row === false && isolation === 'row') {
    throw badOption('Row isolation rests on a role, because the owner ignores policies. Remove role: false')
  }
  if (tableWithPolicy !== undefined && (roles.schema === false || roles.database === false)) {
    throw badOption(
      `The table ${tableWithPolicy.name} has a policy, which the owner would ignore. Remove role: false, or declare ` +
        'the table with pgTable and no policy'
    )
  }
  if (typeof roles.row === 'string' && roles.row === roles.schema) {
    throw badOption(
      'role.row and role.schema must differ, or a table missing from a schema would fall through to the shared rows'
    )
  }
  return roles
}

function parseAffixes (options: Options, namespace: string): { prefix: string, suffix: string } {
  const { prefix = namespace === DEFAULT_NAMESPACE ? 'tenant_' : `${namespace}_`, suffix = '' } = options
  for (const [name, value] of Object.entries({ prefix, suffix })) {
    if (typeof value !== 'string' || !/^[\w-]*$/.test(value)) {
      throw option.error(name, 'letters, digits, hyphens and underscores', value)
    }
  }
  if (prefix.length + suffix.length > MAX_AFFIXES) {
    throw badOption(`prefix and suffix may have ${MAX_AFFIXES} characters together, since Postgres cuts names at 63`)
  }
  if (prefix !== '' && isSystemSchema(`${prefix}x`)) {
    throw option.error('prefix', 'one that starts with neither "pg_" nor "tenancy_"', prefix)
  }
  return { prefix, suffix }
}

function parseSchemaName (name: string, value: unknown): string {
  const schema = checkName(option, name, value)
  if (isSystemSchema(schema)) throw option.error(name, "a schema of the app's own", value)
  return schema
}

function parseReplicationInterval ({ replicationInterval = 10_000 }: Options): number {
  return replicationInterval === 0 ? 0 : option.integer('replicationInterval', replicationInterval, 100, DAY_MS)
}

/** Where a table is in two lists, the first entry counts. */
function parseSharedTables (
  { sharedTables }: Options,
  sharedSchemas: readonly string[],
  reader: SchemaReader
): SharedRelation[] {
  const shared = sharedTables ?? {}
  option.keys('sharedTables', shared, ['read', 'write', 'replicate'])
  const tables = (['write', 'replicate', 'read'] as const).flatMap((access) =>
    option.array(`sharedTables.${access}`, shared[access] ?? []).map((table) => {
      const parts = typeof table === 'string' ? /^(?:([^.]+)\.)?([^.]+)$/.exec(table.trim()) : null
      const relation = parts?.[2] === undefined ? reader.findRelationName(table) : { schema: parts[1], name: parts[2] }
      if (relation === undefined) {
        const expected = reader === NO_LAYER.reader ? "a table's name" : 'a Drizzle table or its name'
        throw option.error(`An item of sharedTables.${access}`, expected, table)
      }
      return { ...relation, isWritable: access === 'write', isReplicated: access === 'replicate' }
    })
  )
  const toSchemas = ({ schema }: RelationName): readonly string[] => schema === undefined ? sharedSchemas : [schema]
  const both = tables.find((one) => one.isReplicated && tables.some((other) =>
    other.isWritable && other.name === one.name && toSchemas(other).some((schema) => toSchemas(one).includes(schema))))
  if (both === undefined) return tables
  throw badOption(
    `The table ${both.name} is in sharedTables.write and sharedTables.replicate, and each copy would undo what ` +
      'tenants wrote. Remove it from one of them'
  )
}
