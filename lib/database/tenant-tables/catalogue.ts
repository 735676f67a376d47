// Reads all that the conversion to tenant tables has to know about the tables of one schema.
import type { ISql } from 'postgres'
import { findProtection, isTable, listRelations, type Relation } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'

export interface Column {
  readonly name: string
  readonly type: string
  readonly isNullable: boolean
  readonly default: string | null
  /** An identity column or a generated column, which cannot take a default. */
  readonly isComputed: boolean
}

export interface Policy {
  readonly name: string
  readonly isPermissive: boolean
  readonly using: string | null
}

export interface Table extends Relation {
  /** The partitioned table that this partition belongs to, or else the table's own oid. */
  readonly root: number
  /** Whether it is a parent or a child through `INHERITS`. */
  readonly hasInheritance: boolean
  readonly columns: readonly Column[]
  readonly policies: readonly Policy[]
  /** The tenant column, if a tenant policy is in force. */
  readonly tenantColumn: string | undefined
}

/** An index, and the constraint that it serves if there is one. */
export interface Index {
  readonly oid: number
  readonly name: string
  readonly table: number
  readonly kind: 'primary key' | 'unique' | 'exclude' | 'unique index' | 'index'
  readonly method: string
  /** The key's columns, with `null` for an expression. */
  readonly columns: ReadonlyArray<string | null>
  /** As Postgres prints the constraint, or else the index. */
  readonly definition: string
  /** Storage parameters, such as `fillfactor=70`. */
  readonly parameters: string | null
  readonly isPartial: boolean
  readonly isDeferrable: boolean
  readonly isDeferred: boolean
  readonly isReplicaIdentity: boolean
  readonly isClustered: boolean
  readonly comment: string | null
  /** The views that rely on this primary key to group by it. */
  readonly dependentViews: readonly string[]
}

/** As `pg_constraint` has it: no action, restrict, cascade, set null or set default. */
export type Action = 'a' | 'r' | 'c' | 'n' | 'd'

export interface ForeignKey {
  readonly name: string
  readonly table: number
  /** With its schema, if that is not the one that was read. */
  readonly tableName: string
  readonly columns: readonly string[]
  readonly target: number
  readonly targetColumns: readonly string[]
  /** The oid of the target's index. */
  readonly targetIndex: number
  readonly onUpdate: Action
  readonly onDelete: Action
  /** The columns that `on delete set null (…)` lists. Empty if it lists none. */
  readonly setColumns: readonly string[]
  readonly isMatchFull: boolean
  /** Whether the last column is a `PERIOD`. */
  readonly hasPeriod: boolean
  readonly isDeferrable: boolean
  readonly isDeferred: boolean
  readonly isValidated: boolean
  readonly isEnforced: boolean
  readonly comment: string | null
}

export interface View extends Relation {
  /** The oids of the tables and views that it reads. */
  readonly sources: readonly number[]
}

export interface Catalogue {
  readonly schema: string
  /** By oid, and in the order of their names. Partitions are included. */
  readonly tables: ReadonlyMap<number, Table>
  /** Without the indexes and foreign keys that partitions inherit, since those follow their parent's. */
  readonly indexes: readonly Index[]
  readonly foreignKeys: readonly ForeignKey[]
  readonly views: readonly View[]
  /** The oids of the tables that are not tenant tables, and are known to have rows. */
  readonly withRows: ReadonlySet<number>
}

/** SQL for the names of the columns whose numbers are in an array. */
const selectNames = (table: string, numbers: string): string => `to_json(array(
  select attname::text from unnest(${numbers}) with ordinality as item (number, position)
  left join pg_attribute on attrelid = ${table} and attnum = number order by position))`

const TABLES_SQL = `
  select c.oid, coalesce(pg_partition_root(c.oid)::oid, c.oid) as root,
    not relispartition and relkind = 'r' and exists (select from pg_inherits where c.oid in (inhrelid, inhparent))
      as "hasInheritance",
    to_json(array(
      select json_build_object(
        'name', attname, 'type', format_type(atttypid, atttypmod), 'isNullable', not attnotnull,
        'default', pg_get_expr(adbin, adrelid), 'isComputed', attidentity <> '' or attgenerated <> '')
      from pg_attribute left join pg_attrdef on adrelid = attrelid and adnum = attnum
      where attrelid = c.oid and attnum > 0 and not attisdropped order by attnum)) as columns,
    to_json(array(
      select json_build_object('name', polname, 'isPermissive', polpermissive, 'using', pg_get_expr(polqual, polrelid))
      from pg_policy where polrelid = c.oid order by polname)) as policies
  from pg_class c where c.oid = any ($1::oid[])`

const INDEXES_SQL = `
  select i.oid, i.relname::text as name, indrelid as table, amname::text as method,
    case contype when 'p' then 'primary key' when 'u' then 'unique' when 'x' then 'exclude'
      else case when indisunique then 'unique index' else 'index' end end as kind,
    ${selectNames('indrelid', '(indkey::int2[])[0:indnkeyatts - 1]')} as columns,
    coalesce(pg_get_constraintdef(k.oid), pg_get_indexdef(i.oid)) as definition,
    array_to_string(i.reloptions, ', ') as parameters, indpred is not null as "isPartial",
    coalesce(condeferrable, false) as "isDeferrable", coalesce(condeferred, false) as "isDeferred",
    indisreplident as "isReplicaIdentity", indisclustered as "isClustered",
    case when k.oid is null then obj_description(i.oid, 'pg_class') else obj_description(k.oid, 'pg_constraint') end
      as comment,
    array(
      select v.relname::text from pg_depend
      join pg_rewrite r on classid = 'pg_rewrite'::regclass and r.oid = objid join pg_class v on v.oid = ev_class
      where refclassid = 'pg_constraint'::regclass and refobjid = k.oid order by 1) as "dependentViews"
  from pg_index
  join pg_class i on i.oid = indexrelid and not i.relispartition
  join pg_am a on a.oid = i.relam
  left join pg_constraint k on conindid = indexrelid and conrelid = indrelid and contype in ('p', 'u', 'x')
  where indrelid = any ($1::oid[]) order by i.relname`

// conperiod and conenforced are read through JSON, because Postgres has them only from version 18.
const FOREIGN_KEYS_SQL = `
  select conname::text as name, conrelid as table, confrelid as target, conindid as "targetIndex",
    case when conrelid = any ($1::oid[]) then '' else relnamespace::regnamespace || '.' end || relname as "tableName",
    ${selectNames('conrelid', 'conkey')} as columns, ${selectNames('confrelid', 'confkey')} as "targetColumns",
    ${selectNames('conrelid', 'confdelsetcols')} as "setColumns",
    confupdtype::text as "onUpdate", confdeltype::text as "onDelete", confmatchtype = 'f' as "isMatchFull",
    condeferrable as "isDeferrable", condeferred as "isDeferred", convalidated as "isValidated",
    coalesce((to_json(k) ->> 'conperiod')::boolean, false) as "hasPeriod",
    coalesce((to_json(k) ->> 'conenforced')::boolean, true) as "isEnforced",
    obj_description(k.oid, 'pg_constraint') as comment
  from pg_constraint k join pg_class c on c.oid = conrelid
  where contype = 'f' and conparentid = 0 and confrelid = any ($1::oid[]) order by relname, conname`

const VIEW_SOURCES_SQL = `
  select distinct ev_class as view, refobjid as source from pg_rewrite r
  join pg_depend on classid = 'pg_rewrite'::regclass and objid = r.oid and refclassid = 'pg_class'::regclass
  where ev_class = any ($1::oid[]) and refobjid <> ev_class`

/** Leaves out the tables that the user may not read in full. */
async function findTablesWithRows (sql: ISql, tables: readonly Relation[]): Promise<Set<number>> {
  const candidates = tables.filter((table) => !table.isPartition && findProtection(table) === undefined)
  const readable = await sql<Array<{ oid: number }>>`
    select oid from unnest(${candidates.map(({ oid }) => oid)}::oid[]) as oid
    where has_table_privilege(oid, 'select') and not row_security_active(oid)`
  const found = new Set<number>()
  for (const table of candidates.filter((each) => readable.some(({ oid }) => oid === each.oid))) {
    if ((await sql.unsafe(`select from ${toQualifiedName(table)} limit 1`)).count > 0) found.add(table.oid)
  }
  return found
}

type TableDetails = Pick<Table, 'oid' | 'root' | 'hasInheritance' | 'columns' | 'policies'>

/** The schema must be on the search path, so that Postgres prints definitions without its name. */
export async function readCatalogue (sql: ISql, schema: string): Promise<Catalogue> {
  const select = async <Row extends object>(text: string, relations: readonly Relation[]): Promise<Row[]> =>
    [...await sql.unsafe<Row[]>(text.replaceAll('$1', `'{${relations.map(({ oid }) => oid).join()}}'`))]
  const relations = await listRelations(sql, [schema], null)
  const tables = relations.filter(isTable)
  const views = relations.filter(({ kind }) => kind === 'v' || kind === 'm')
  const details = new Map((await select<TableDetails>(TABLES_SQL, tables)).map((each) => [each.oid, each]))
  const uses = await select<{ view: number, source: number }>(VIEW_SOURCES_SQL, views)
  return {
    schema,
    tables: new Map(tables.flatMap((table): Array<[number, Table]> => {
      const found = details.get(table.oid)
      return found ? [[table.oid, { ...table, ...found, tenantColumn: findProtection(table)?.column }]] : []
    })),
    indexes: await select<Index>(INDEXES_SQL, tables),
    foreignKeys: await select<ForeignKey>(FOREIGN_KEYS_SQL, tables),
    views: views.map((view) => ({
      ...view,
      sources: uses.filter((use) => use.view === view.oid).map(({ source }) => source)
    })),
    withRows: await findTablesWithRows(sql, tables)
  }
}
