// Reads the unique and foreign keys of a tenant's tables. A partition's key counts as its partitioned table's.
import type { ISql } from 'postgres'
import type { TenantTable } from './tables.js'

/** A primary key, a unique index or an exclusion constraint. */
export interface UniqueKey {
  readonly table: TenantTable
  readonly name: string
  /** The columns that are compared as they are, in order. */
  readonly columns: readonly string[]
  /** Also those in its expressions and its condition. */
  readonly usedColumns: readonly string[]
  /** Whether two rows conflict exactly if `columns` are equal: it has no expression, condition or other operator. */
  readonly isPlain: boolean
  /** Whether it is plain, covers the whole table, and has no column that may be null. */
  readonly identifiesRows: boolean
}

export interface ForeignKey {
  readonly name: string
  /** Quoted. `table` and `referenced` are absent for a table that is not among those that were asked about. */
  readonly tableName: string
  readonly table: TenantTable | undefined
  readonly columns: readonly string[]
  readonly referencedName: string
  readonly referenced: TenantTable | undefined
  readonly referencedColumns: readonly string[]
  readonly definition: string
  readonly comment: string | null
}

/** A constraint that is NOT VALID, so that older rows may break it. */
export interface Unvalidated extends Pick<ForeignKey, 'name' | 'tableName' | 'definition' | 'comment'> {
  readonly isForeignKey: boolean
}

const toOids = (tables: readonly TenantTable[]): number[] => tables.map(({ relation }) => relation.oid)
const toMap = (tables: readonly TenantTable[]): Map<number, TenantTable> =>
  new Map(tables.map((table) => [table.relation.oid, table]))

/** A subquery with the columns `root` and `oid`, which lists the tables and their partitions. */
export function listPartsSql (sql: ISql, tables: readonly TenantTable[]): ReturnType<ISql['unsafe']> {
  return sql`(
    select root, root as oid from unnest(${toOids(tables)}::oid[]) as root
    union select root, relid::oid from unnest(${toOids(tables)}::oid[]) as root, pg_partition_tree(root)
  )`
}

/** Primary keys come first. */
export async function listUniqueKeys (sql: ISql, tables: readonly TenantTable[]): Promise<UniqueKey[]> {
  const rows = await sql<Array<Omit<UniqueKey, 'table'> & { root: number }>>`
    select root, i.relname::text as name, named.columns, named.columns || array(
        select attname::text from pg_depend join pg_attribute on attrelid = refobjid and attnum = refobjsubid
        where classid = 'pg_class'::regclass and objid = indexrelid and refobjid = indrelid
      ) as "usedColumns",
      plain.is as "isPlain", plain.is and indisvalid and root = indrelid and named.required as "identifiesRows"
    from ${listPartsSql(sql, tables)} as part
    join pg_index on indrelid = part.oid and (indisunique or indisexclusion)
    join pg_class i on i.oid = indexrelid and not i.relispartition,
    lateral (select indexprs is null and indpred is null and not indisexclusion as is) as plain,
    lateral (
      select coalesce(array_agg(attname::text order by position), '{}') as columns,
        coalesce(bool_and(attnotnull and attgenerated = ''), false) as required
      from unnest(indkey::int2[]) with ordinality as key (number, position)
      join pg_attribute on attrelid = indrelid and attnum = number where position <= indnkeyatts
    ) as named
    order by not indisprimary, indexrelid`
  const byOid = toMap(tables)
  return rows.map(({ root, ...key }) => ({ ...key, table: byOid.get(root) as TenantTable }))
}

/** Lists the keys that lead from or to the tables, in the order in which they were created. */
export async function listForeignKeys (sql: ISql, tables: readonly TenantTable[]): Promise<ForeignKey[]> {
  type Found = Omit<ForeignKey, 'table' | 'referenced'> & { root: number | null, referencedRoot: number | null }
  const toNames = (numbers: string, table: string): ReturnType<ISql['unsafe']> => sql.unsafe(`array(
    select attname::text from unnest(${numbers}) with ordinality as key (number, position)
    join pg_attribute on attrelid = ${table} and attnum = number order by position)`)
  // pg_depend finds the keys that lead to a table. pg_constraint has no index for that.
  const rows = await sql<Found[]>`
    with parts as ${listPartsSql(sql, tables)}
    select conname::text as name, own.root, referenced.root as "referencedRoot",
      conrelid::regclass::text as "tableName", confrelid::regclass::text as "referencedName",
      ${toNames('conkey', 'conrelid')} as columns, ${toNames('confkey', 'confrelid')} as "referencedColumns",
      pg_get_constraintdef(k.oid) as definition, obj_description(k.oid, 'pg_constraint') as comment
    from pg_constraint k
    left join parts own on own.oid = conrelid left join parts referenced on referenced.oid = confrelid
    where contype = 'f' and conparentid = 0 and k.oid = any (array(
      select objid from parts join pg_depend
        on refclassid = 'pg_class'::regclass and refobjid = parts.oid and classid = 'pg_constraint'::regclass
    ))
    order by k.oid`
  const byOid = toMap(tables)
  return rows.map(({ root, referencedRoot, ...key }) =>
    ({ ...key, table: byOid.get(root ?? 0), referenced: byOid.get(referencedRoot ?? 0) }))
}

export async function listUnvalidated (sql: ISql, tables: readonly TenantTable[]): Promise<Unvalidated[]> {
  return await sql<Unvalidated[]>`
    select conname::text as name, conrelid::regclass::text as "tableName", contype = 'f' as "isForeignKey",
      pg_get_constraintdef(k.oid) as definition, obj_description(k.oid, 'pg_constraint') as comment
    from ${listPartsSql(sql, tables)} as part join pg_constraint k on conrelid = part.oid
    where not convalidated and coninhcount = 0 and conparentid = 0 order by k.oid`
}

/** Whether two tenants' rows can conflict in the key, when they are in the same table. */
export function isAcrossTenants ({ table, columns }: UniqueKey): boolean {
  return table.tenantColumn !== undefined && !columns.includes(table.tenantColumn.name)
}
