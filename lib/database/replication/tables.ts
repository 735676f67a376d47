// Reads the definitions of the replicated tables, in the central database or in a replica.
import type { ISql } from 'postgres'
import { badOption } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { findSharedTable } from '../security/common-grants.js'
import type { DatabaseSettings } from '../settings.js'
import { findProtection, isTable, listRelations, type Relation } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { locateDatabaseLedger } from '../sql/system-tables.js'
import { TEXT_SETTINGS_SQL } from '../sql/text-settings.js'

export interface Column {
  /** Quoted. */
  readonly name: string
  /** As SQL. */
  readonly type: string
  readonly isKey: boolean
  readonly isGenerated: boolean
  /** Postgres lets an insert give such a column a value, and never an update. */
  readonly isAlwaysIdentity: boolean
  /** The sequence of a serial or an identity column, as SQL. */
  readonly sequence: string | null
}

export interface Table {
  readonly oid: number
  /** Quoted, with its schema. */
  readonly name: string
  /** In the order of their names. */
  readonly columns: readonly Column[]
}

/** How long one statement, or a pause between two, may take while rows are read or written. */
export const STEP_TIMEOUT_MS = 60_000

export const hasReplicatedTables = ({ sharedTables }: DatabaseSettings): boolean =>
  sharedTables.some(({ isReplicated }) => isReplicated)

/** With `row_security` off, a policy that would hide rows raises an error. */
export function buildPrelude ({ settings, lockTimeoutSql }: Cluster): string {
  return `${lockTimeoutSql}; ${TEXT_SETTINGS_SQL}; set local row_security = off;
    set local statement_timeout = ${STEP_TIMEOUT_MS};
    set local idle_in_transaction_session_timeout = ${STEP_TIMEOUT_MS};
    set local search_path = ${settings.sharedSchemas.map(identifier).join(', ')}, pg_temp`
}

/** An SQL expression for a text that is the same in two databases if they have had the same shared migrations. */
export function buildMigrationLevelSql ({ systemSchema }: DatabaseSettings): string {
  const { table, key } = locateDatabaseLedger(systemSchema, 'shared')
  return `(
    select coalesce(json_agg(json_build_array(name, applied_at is null) order by name)::text, '')
    from ${table} where target = '${key}')`
}

/** An SQL expression for a row's primary key as one text. */
export function buildKeySql ({ columns }: Table, alias: string): string {
  return `row(${columns.filter(({ isKey }) => isKey).map(({ name }) => `${alias}.${name}`).join(', ')})::text`
}

async function listReplicated (sql: ISql, settings: DatabaseSettings): Promise<Relation[]> {
  const listed = settings.sharedTables.filter(({ isReplicated }) => isReplicated)
  const schemas = [...settings.sharedSchemas, ...listed.flatMap(({ schema }) => schema ?? [])]
  const named = await sql<Array<{ oid: number }>>`
    select c.oid from pg_class c join pg_namespace n on n.oid = relnamespace
    where relname = any (${listed.map(({ name }) => name)}::text[]::name[])
      and nspname = any (${schemas}::text[]::name[])`
  const relations = await listRelations(sql, schemas, null, { only: named.map(({ oid }) => oid) })
  return relations.filter((relation) => findSharedTable(settings, relation)?.isReplicated === true)
}

async function readTable (sql: ISql, relation: Relation): Promise<Table> {
  const name = toQualifiedName(relation)
  const columns = await sql<Column[]>`
    select '"' || replace(attname, '"', '""') || '"' as name, format_type(atttypid, atttypmod) as type,
      exists (
        select from pg_constraint where conrelid = attrelid and contype = 'p' and attnum = any (conkey)
      ) as "isKey",
      attgenerated <> '' as "isGenerated", attidentity = 'a' as "isAlwaysIdentity",
      pg_get_serial_sequence(${name}, attname) as sequence
    from pg_attribute where attrelid = ${relation.oid} and attnum > 0 and not attisdropped order by attname`
  return { oid: relation.oid, name, columns: [...columns] }
}

/** The replicated tables that a replica has. */
export async function readReplicaTables (sql: ISql, settings: DatabaseSettings): Promise<Table[]> {
  const tables: Table[] = []
  for (const relation of (await listReplicated(sql, settings)).filter(isTable)) {
    tables.push(await readTable(sql, relation))
  }
  return tables
}

/** The replicated tables of the central database. Throws `BAD_OPTION` if one is missing or cannot be replicated. */
export async function readSourceTables (sql: ISql, settings: DatabaseSettings): Promise<Table[]> {
  const refuse = (name: string, reason: string): Error =>
    badOption(`The table ${quote(name)} of sharedTables.replicate ${reason}`)
  const relations = await listReplicated(sql, settings)
  for (const shared of settings.sharedTables.filter(({ isReplicated }) => isReplicated)) {
    if (relations.some((relation) => findSharedTable({ ...settings, sharedTables: [shared] }, relation))) continue
    const cure = 'Create it in sharedMigrations and run migrate, or remove it from the list if it is a tenant table'
    throw refuse(shared.name, `is not in the central database. ${cure}`)
  }
  const tables: Table[] = []
  for (const relation of relations) {
    if (!isTable(relation)) {
      throw refuse(relation.name, 'is a view or the like. List it in sharedTables.read, and replicate its tables')
    }
    if (findProtection(relation) !== undefined) {
      throw refuse(relation.name, "is a tenant table, whose rows must not reach other tenants' databases. Remove it")
    }
    const table = await readTable(sql, relation)
    if (!table.columns.some(({ isKey }) => isKey)) {
      throw refuse(relation.name, 'has no primary key to match its rows by. Add one in sharedMigrations')
    }
    tables.push(table)
  }
  return tables
}
