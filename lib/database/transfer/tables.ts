// Finds the tables and sequences that hold one tenant's data at a location.
import type { ISql } from 'postgres'
import type { DumpedName } from '../../core/transfer-types.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { printable, quote } from '../../shared/text.js'
import { getStrategy } from '../isolation/strategies.js'
import type { Folders } from '../migrations/folders.js'
import { belongsToOtherLedger } from '../migrations/ledger/other-tools.js'
import { filterTenantRelations, findSharedTable } from '../security/common-grants.js'
import { findForcedTables } from '../security/forced-tables.js'
import type { DatabaseSettings } from '../settings.js'
import { buildOwnRowsSql, findProtection, isTable, listRelations, type Relation } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { SCHEMA_LEDGER } from '../sql/system-tables.js'
import { refused } from './errors.js'
import type { TenantLocation } from './session.js'

export interface Column {
  readonly name: string
  readonly type: string
  readonly isNotNull: boolean
  readonly isGenerated: boolean
  /** `GENERATED ALWAYS AS IDENTITY`, which no update may set. */
  readonly isAlwaysIdentity: boolean
  readonly default: string | null
}

export interface TenantTable extends DumpedName {
  readonly relation: Relation
  /** Quoted, with its schema. */
  readonly quotedName: string
  /** What to put after FROM. It leaves out inheriting tables, which are tables of their own, but not partitions. */
  readonly from: string
  /** SQL that is true for the tenant's own rows. It names the tenant column without a table. */
  readonly condition: string
  readonly tenantColumn: Column | undefined
  readonly allColumns: readonly Column[]
  /** The columns that are copied: all but the tenant column and the generated ones. */
  readonly columns: readonly string[]
  /**
   * `no` if its policies do not apply to the owner role. With FORCE ROW LEVEL SECURITY it is `showing` if they let all
   * of the tenant's own rows through, and `hiding` if they may not.
   */
  readonly forced: 'no' | 'showing' | 'hiding'
  /** Changes if the table or a partition is added, replaced, truncated or rewritten. */
  readonly version: string
}

export interface TenantSequence extends DumpedName {
  readonly relation: Relation
}

export interface TenantObjects {
  readonly tables: readonly TenantTable[]
  readonly sequences: readonly TenantSequence[]
  readonly materializedViews: readonly Relation[]
  /** In a tenant's own database: its copies of the tables that all databases have, unless they are among `tables`. */
  readonly sharedCopies: readonly Relation[]
  /** Whether a table is left out only because another Postgres user owns it. */
  readonly hasOthersTables: boolean
  /** A sentence for each relation that is beside the tenant's tables and is not copied. */
  readonly leftOut: readonly string[]
}

/** What is known of the app's tables without looking at a location. */
export interface TableRules {
  readonly settings: DatabaseSettings
  /** With what their schema modules have created at the location. */
  readonly folders: Folders
  /** Counts a tenant's own copies of shared tables as its tables. Those that are replicated are never counted. */
  readonly includesSharedCopies?: boolean
}

interface Details {
  readonly oid: number
  readonly isOwned: boolean
  readonly columns: readonly Column[]
  readonly version: string
}

const OTHER_OWNER = 'another Postgres user owns it'

export const toLabel = ({ schema, name }: DumpedName): string => schema === null ? name : `${schema}.${name}`
export const isSameName = (one: DumpedName, other: DumpedName): boolean =>
  one.schema === other.schema && one.name === other.name
export const toColumnList = (columns: readonly string[]): string => columns.map(identifier).join(', ')

/** The columns whose values may be the ids of large objects. */
export const listLargeObjectColumns = ({ allColumns }: TenantTable): string[] =>
  allColumns.filter(({ type }) => /^(?:oid|(?:.*\.)?lo)$/.test(type)).map(({ name }) => name)

/** The transaction must have the tenant's search path. */
export async function readTenantObjects (
  sql: ISql,
  location: TenantLocation,
  rules: TableRules
): Promise<TenantObjects> {
  const { settings, folders } = rules
  const { sharesTables } = getStrategy(location)
  const all = await listRelations(sql, await listSchemas(sql, location, settings), null)
  const near = (sharesTables ? filterTenantRelations(settings, location.schema, folders.tenantRelations, all) : all)
    .filter(({ name, kind, isPartition }) => name !== SCHEMA_LEDGER && kind !== 'S' && kind !== 'v' && !isPartition)
  const details = await readDetails(sql, near)
  const forced = new Map((await findForcedTables(sql, near.filter(isTable))).map((each) => [each.table, each]))
  const toName = ({ schema, name }: Relation): DumpedName =>
    ({ schema: schema === location.schema ? null : schema, name })
  const tables: TenantTable[] = []
  const materializedViews: Relation[] = []
  const sharedCopies: Relation[] = []
  const leftOut: string[] = []
  let hasOthersTables = false

  for (const relation of near) {
    const { columns, isOwned, version } = details.get(relation.oid) as Details
    const ownership = findOwnership(relation, columns, location, folders)
    const isShared = isSharedCopy(relation, location, rules)
    const reason = isShared ? 'it is shared' : findReasonToSkip(relation, isOwned, ownership, location, folders)
    if (isShared && isTable(relation)) sharedCopies.push(relation)
    if (relation.kind === 'm' && isOwned && !sharesTables) materializedViews.push(relation)
    hasOthersTables ||= reason === OTHER_OWNER
    if (reason !== undefined) {
      leftOut.push(`The table ${quote(toLabel(toName(relation)))} is left out, because ${reason}`)
      continue
    }
    const tenantColumn = columns.find(({ name }) => name === ownership?.column)
    const copied = columns.filter((column) => !column.isGenerated && column !== tenantColumn)
    const showsOwnRows = forced.get(relation)?.showsOwnRows
    tables.push({
      ...toName(relation),
      relation,
      quotedName: toQualifiedName(relation),
      from: `${relation.kind === 'p' ? '' : 'only '}${toQualifiedName(relation)}`,
      condition: ownership?.condition ?? 'true',
      tenantColumn,
      allColumns: columns,
      columns: copied.map(({ name }) => name),
      forced: showsOwnRows === undefined ? 'no' : showsOwnRows ? 'showing' : 'hiding',
      version
    })
  }

  await assertNoRowsInOtherChildren(sql, tables)
  leftOut.push(...tables.flatMap((table) => listLargeObjectColumns(table).map((column) =>
    `Large objects are left out. The column ${quote(column)} of ${quote(toLabel(table))} may refer to some`)))

  const tableOids = new Set(tables.map(({ relation }) => String(relation.oid)))
  const isOwnSequence = (relation: Relation): boolean => relation.usedBy.length > 0
    ? relation.usedBy.some((oid) => tableOids.has(oid))
    : !sharesTables || folders.getDialect('row').own.find(relation.name) !== undefined
  const sequences = all.filter((relation) => relation.kind === 'S' && isOwnSequence(relation))
    .map((relation) => ({ ...toName(relation), relation }))
  return { tables, sequences, materializedViews, sharedCopies, hasOthersTables, leftOut }
}

/** A table that inherits from one of the tenant's, and is not among them, can hold rows that the tenant reads. */
async function assertNoRowsInOtherChildren (sql: ISql, tables: readonly TenantTable[]): Promise<void> {
  const oids = tables.map(({ relation }) => relation.oid)
  const children = await sql<Array<{ parent: number, name: string }>>`
    select inhparent as parent, inhrelid::regclass::text as name from pg_inherits join pg_class c on c.oid = inhrelid
    where inhparent = any (${oids}::oid[]) and inhrelid <> all (${oids}::oid[]) and not relispartition`
  for (const { parent, name } of children) {
    const table = tables[oids.indexOf(parent)] as TenantTable
    if ((await sql.unsafe(`select from ${name} where ${table.condition} limit 1`)).count === 0) continue
    throw refused(
      `The table ${printable(name)} inherits from ${quote(toLabel(table))} and holds rows of the tenant, but is no ` +
        'tenant table. Make it one with the command tenant-table, in the same schema'
    )
  }
}

async function listSchemas (sql: ISql, location: TenantLocation, settings: DatabaseSettings): Promise<string[]> {
  if (getStrategy(location).sharesDatabase) return [location.schema]
  const schemas = await sql<Array<{ name: string }>>`
    select nspname::text as name from pg_namespace
    where nspname !~ '^(pg_|information_schema$)' and nspname <> ${settings.systemSchema}`
  return schemas.map(({ name }) => name)
}

async function readDetails (sql: ISql, relations: readonly Relation[]): Promise<Map<number, Details>> {
  const rows = await sql<Details[]>`
    select c.oid, pg_has_role(relowner, 'USAGE') as "isOwned",
      coalesce((
        select json_agg(json_build_object(
          'name', attname, 'type', format_type(atttypid, atttypmod), 'isGenerated', attgenerated <> '',
          'isNotNull', attnotnull, 'isAlwaysIdentity', attidentity = 'a', 'default', pg_get_expr(adbin, adrelid)
        ) order by attnum)
        from pg_attribute left join pg_attrdef on adrelid = attrelid and adnum = attnum
        where attrelid = c.oid and attnum > 0 and not attisdropped
      ), '[]') as columns,
      (
        select string_agg(concat(part.oid, ' ', part.relfilenode), ',' order by part.oid)
        from pg_class part where part.oid = any (c.oid || array(select relid::oid from pg_partition_tree(c.oid)))
      ) as version
    from pg_class c where c.oid = any (${relations.map(({ oid }) => oid)}::oid[])`
  return new Map(rows.map((row) => [row.oid, row]))
}

/** A row-mode table that has lost its policy still holds the tenant's rows, and its column identifies them. */
function findOwnership (
  relation: Relation,
  columns: readonly Column[],
  location: TenantLocation,
  folders: Folders
): { column: string, condition: string } | undefined {
  const hasLostPolicy = getStrategy(location).sharesTables &&
    folders.tenantRelations.has(relation.name) &&
    columns.some(({ name }) => name === 'tenant_id')
  const protection = findProtection(relation)
  if (protection !== undefined) return { ...protection, condition: buildOwnRowsSql(protection, location.tenantId) }
  if (!hasLostPolicy) return undefined
  return { column: 'tenant_id', condition: `(tenant_id::text = ${literal(location.tenantId)})` }
}

function isSharedCopy (relation: Relation, location: TenantLocation, rules: TableRules): boolean {
  const { settings, folders, includesSharedCopies = false } = rules
  if (getStrategy(location).sharesDatabase) return false
  const listed = findSharedTable(settings, relation)
  if (includesSharedCopies) return listed?.isReplicated === true
  if (listed !== undefined) return true
  return folders.listRelations(folders.shared).has(relation.name) && !folders.tenantRelations.has(relation.name)
}

function findReasonToSkip (
  relation: Relation,
  isOwned: boolean,
  ownership: object | undefined,
  location: TenantLocation,
  folders: Folders
): string | undefined {
  if (relation.kind === 'm') return 'it is a materialized view'
  if (relation.kind === 'f') return 'it is a foreign table'
  if (getStrategy(location).sharesTables) return ownership === undefined ? 'it has no tenant column' : undefined
  if (folders.tenantRelations.has(relation.name)) return undefined
  if (belongsToOtherLedger(relation.name)) return "it is another migration tool's ledger"
  return isOwned ? undefined : OTHER_OWNER
}
