// Reads what migrations have left in a spare: the tables that have rows, and the places that hold the spare's name.
import type { ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import { getStrategy } from '../isolation/strategies.js'
import type { DatabaseSettings } from '../settings.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { OPEN_POLICY, SCHEMA_LEDGER } from '../sql/system-tables.js'
import { findDependencies } from './commands.js'
import { toPlacement, type Spare } from './records.js'
import type { Relabel, RelabelledTable } from './relabel.js'

export interface ColumnDefault {
  readonly name: string
  readonly position: number
  readonly type: string
  readonly expression: string
  /** `false` for a generated column, and for the default of a domain. */
  readonly isPlain: boolean
}

/** A table or a materialized view that has rows. */
export interface FilledTable {
  readonly oid: number
  readonly schema: string
  readonly name: string
  /** Counts dropped columns too. */
  readonly columnCount: number
  readonly defaults: readonly ColumnDefault[]
  readonly triggers: RelabelledTable['triggers']
  /** Whether an UPDATE by the owner reaches all of its rows, and leaves them in this table. */
  readonly canUpdate: boolean
  /** Differs after any change to the rows or the columns. */
  readonly version: string
}

type Fragment = ReturnType<ISql['unsafe']>

/** The catalogues that store expressions: the column with the oid of the relation, and those with the expressions. */
const EXPRESSIONS = [
  ['pg_attrdef', 'adrelid', 'adbin'],
  ['pg_constraint', 'conrelid', 'conname, conbin'],
  ['pg_rewrite', 'ev_class', 'ev_qual, ev_action'],
  ['pg_policy', 'polrelid', `case when polname <> '${OPEN_POLICY}' then concat(polqual, polwithcheck) end`],
  ['pg_trigger', 'tgrelid', "tgname, tgqual, encode(tgargs, 'escape')"],
  ['pg_index', 'indrelid', 'indexprs, indpred'],
  ['pg_partitioned_table', 'partrelid', 'partexprs'],
  ['pg_foreign_table', 'ftrelid', 'ftoptions'],
  ['pg_class', 'oid', 'relname, relpartbound']
] as const

/** The columns whose default gives the tenant's id or the time, and which get that default again at the claim. */
export function listRelabelledColumns ({ defaults }: FilledTable): ColumnDefault[] {
  return defaults.filter(({ expression, isPlain }) => isPlain && findDependencies(expression).length > 0)
}

/** The oids of the spare's objects in one catalogue. pg_depend has an index by schema, and the catalogues have none. */
function selectOwn (sql: ISql, settings: DatabaseSettings, spare: Spare, catalogue: string): Fragment {
  const filter = getStrategy(spare).ownTables?.getFilter(settings, toPlacement(spare))
  return sql`
    select objid from pg_namespace n join pg_depend d on refclassid = 'pg_namespace'::regclass and refobjid = n.oid
    where ${filter?.matchSchema(sql) ?? sql`false`} and classid = ${catalogue}::text::regclass and not exists (
      select from pg_depend where classid = d.classid and objid = d.objid and deptype = 'e')`
}

export async function listFilledTables (sql: ISql, settings: DatabaseSettings, spare: Spare): Promise<FilledTable[]> {
  const tables = await sql<Array<FilledTable & { isForced: boolean }>>`
    select c.oid, relname::text as name, relnatts::int as "columnCount",
      relfilenode || ' ' || relnatts as version, row_security_active(c.oid) as "isForced",
      relkind = 'r' and not (relispartition or relhasrules or row_security_active(c.oid)) as "canUpdate",
      (select nspname::text from pg_namespace where oid = relnamespace) as schema,
      (
        select coalesce(json_agg(json_build_object(
          'name', attname, 'position', attnum, 'type', format_type(atttypid, atttypmod),
          'expression', coalesce(pg_get_expr(adbin, adrelid), typdefault),
          'isPlain', adbin is not null and attgenerated = ''
        ) order by attnum), '[]')
        from pg_attribute join pg_type t on t.oid = atttypid
        left join pg_attrdef on adrelid = attrelid and adnum = attnum
        where attrelid = c.oid and attnum > 0 and (adbin is not null or typdefault is not null)
      ) as defaults,
      (
        select coalesce(json_agg(json_build_object('name', tgname, 'mode', tgenabled)), '[]') from pg_trigger
        where tgrelid = c.oid and not tgisinternal and tgenabled in ('O', 'A')
      ) as triggers
    from pg_class c
    where c.oid = any (array(${selectOwn(sql, settings, spare, 'pg_class')}))
      and case when relkind in ('r', 'm') and relname <> ${SCHEMA_LEDGER} then pg_relation_size(c.oid) > 0 end`
  const filled: FilledTable[] = []
  for (const { isForced, ...table } of tables) {
    const [{ rows }] = await sql.unsafe<[{ rows: string | null }]>(`
      select count(*) || ' ' || sum(xmin::text::bigint) as rows from only ${toQualifiedName(table)}`)
    // A policy may hide rows from the owner too.
    if (rows !== null || isForced) filled.push({ ...table, version: `${table.version} ${rows}` })
  }
  return filled
}

export async function listOpenPolicies (
  sql: ISql,
  settings: DatabaseSettings,
  spare: Spare
): Promise<Relabel['policies']> {
  return await sql<Relabel['policies'][number][]>`
    select nspname::text as schema, relname::text as name, pg_get_expr(polqual, polrelid) as condition
    from pg_policy join pg_class c on c.oid = polrelid join pg_namespace n on n.oid = relnamespace
    where polrelid = any (array(${selectOwn(sql, settings, spare, 'pg_class')})) and polname = ${OPEN_POLICY}`
}

/** Whether any row has the spare's name or id, other than in a column that gets its default again. */
export async function rowsHoldName (sql: ISql, { id, name }: Spare, table: FilledTable): Promise<boolean> {
  const found = await sql.unsafe(
    `select from only ${toQualifiedName(table)} as tenancy_row
    where (to_jsonb(tenancy_row) - $1::text[])::text ~ $2 limit 1`,
    [listRelabelledColumns(table).map((column) => column.name), `${name}|${id}`]
  )
  return found.count > 0
}

/**
 * Whether the catalogue has the spare's name or id as text, which a rename would not follow. A schema's name does not
 * count in a routine's settings, or quoted in its body, since the claim replaces it there.
 */
export async function catalogueHoldsName (sql: ISql, settings: DatabaseSettings, spare: Spare): Promise<boolean> {
  const own = (catalogue: string): Fragment => selectOwn(sql, settings, spare, catalogue)
  // A stored expression prints each constant as a list of bytes.
  const patterns = [spare.name, spare.id].flatMap((text) => [text, Buffer.from(text).join(' ')])
  const ofRelations = EXPRESSIONS.map(([catalogue, key, columns]) =>
    `select concat(${columns}) from ${catalogue} where ${key} = any (array(table relations))`)
  const routineText = spare.isolation === 'schema'
    ? sql`concat(replace(prosrc, ${identifier(spare.name)}, ''), replace(proconfig::text, ${spare.name}, ''))`
    : sql`concat(prosrc, proconfig)`
  const found = await sql`
    with relations as (${own('pg_class')}), routines as (${own('pg_proc')}), types as (${own('pg_type')})
    select from (
      ${sql.unsafe(ofRelations.join(' union all '))}
      union all
      select concat(proname, ${routineText}, prosqlbody, proargdefaults) from pg_proc
      where oid = any (array(table routines))
      union all
      select concat(typname, typdefaultbin) from pg_type where oid = any (array(table types))
      union all
      select conbin::text from pg_constraint where conrelid = 0 and contypid = any (array(table types))
      union all
      select enumlabel::text from pg_enum where enumtypid = any (array(table types))
      union all
      select description from pg_description
      where objoid = any (array(table relations union all table routines union all table types))
    ) as stored (text)
    where exists (select from unnest(${patterns}::text[]) as pattern where strpos(text, pattern) > 0) limit 1`
  return found.count > 0
}
