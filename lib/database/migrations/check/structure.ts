import type { ISql } from 'postgres'
import { identifier } from '../../../shared/postgres/quote.js'
import type { Cluster } from '../../cluster.js'
import { getStrategy } from '../../isolation/strategies.js'
import type { PlacementRecord } from '../../placement/placements.js'
import { TENANT_POLICY } from '../../security/hidden-indexes.js'
import { findMissingAccess } from '../../security/table-privileges.js'
import type { DatabaseSettings } from '../../settings.js'
import { findProtection, isTable, listRelations, type Relation } from '../../sql/catalogue.js'
import { toQualifiedName } from '../../sql/identifiers.js'
import { COMPANION_PREFIX, IS_OWN_ROLE, ORIGINAL_CONDITION_SQL } from '../../sql/own-access.js'
import { OPEN_POLICY, SCHEMA_LEDGER } from '../../sql/system-tables.js'

/** Describes what a tenant has after its migrations, in a way that does not depend on its mode or its schema's name. */
export interface Structure {
  /** A phrase for each object, such as `the column notes.body text not null`. */
  readonly objects: ReadonlySet<string>
  /** By table. */
  readonly rowCounts: ReadonlyMap<string, number>
  /** The tables that the tenant role cannot read, for example because their policies are all for other roles. */
  readonly unreadableTables: readonly string[]
}

interface SchemaObject {
  /** The name of the relation, type or function that it is, or is a part of. */
  readonly name: string
  readonly phrase: string
}

/**
 * The bodies of functions are left out, because they are rewritten differently for each mode. `$2` is `isForOneMode`.
 */
const OBJECTS_SQL = `
  with own as (
    select classid, objid from pg_depend d
    where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace($1)
      and not exists (select from pg_depend where classid = d.classid and objid = d.objid and deptype = 'e')
  ), relations as (
    select c.oid, relname::text, relkind, relrowsecurity
    from own join pg_class c on classid = 'pg_class'::regclass and c.oid = objid
    where not ($2 and exists (select from pg_inherits where inhrelid = c.oid))
  )
  select relname as name, format(
      'the %s %s%s%s',
      case relkind when 'S' then 'sequence' when 'v' then 'view' when 'm' then 'materialized view'
        when 'c' then 'type' else 'table' end,
      relname,
      case when relrowsecurity then ' with row security' end,
      case when $2 and relkind in ('v', 'm') then ' as' || regexp_replace(pg_get_viewdef(oid), '\\s+', ' ', 'g') end
    ) as phrase
    from relations
  union all select relname, concat_ws(
      ' ', format('the column %s.%s', relname, attname), format_type(atttypid, atttypmod),
      case when attnotnull then 'not null' end, 'default ' || pg_get_expr(adbin, adrelid)
    )
    from relations r join pg_attribute on attrelid = r.oid and attnum > 0 and not attisdropped and relkind <> 'S'
    left join pg_attrdef on adrelid = attrelid and adnum = attnum
  union all select relname, format('the constraint %s on %s: %s', conname, relname, pg_get_constraintdef(k.oid))
    from relations r join pg_constraint k on conrelid = r.oid and contype <> 'n' and not ($2 and conparentid <> 0)
  union all select relname,
      format('the index %s', regexp_replace(pg_get_indexdef(indexrelid, 0, $2), '^CREATE (UNIQUE )?INDEX ', '\\1'))
    from relations r join pg_index on indrelid = r.oid
    where not starts_with((select relname from pg_class where oid = indexrelid), '${COMPANION_PREFIX}')
  union all select relname,
      format('the %strigger %s on %s', case when $2 and tgenabled = 'D' then 'disabled ' end, tgname, relname)
    from relations r join pg_trigger on tgrelid = r.oid and not tgisinternal and tgname !~ '^tenancy_'
  union all select relname, concat_ws(
      ' ', format('the policy %s on %s', polname, relname),
      case when $2 then 'using ' || ${ORIGINAL_CONDITION_SQL} end,
      case when $2 then 'with check ' || pg_get_expr(
        coalesce(polwithcheck, case polname when '${TENANT_POLICY}' then polqual end), polrelid
      ) end
    )
    from relations r join pg_policy on polrelid = r.oid and polname <> '${OPEN_POLICY}'
  union all select typname, format('the type %s%s', typname, (
      select ' (' || string_agg(enumlabel, ', ' order by enumsortorder) || ')' from pg_enum where enumtypid = t.oid
    ))
    from own join pg_type t on classid = 'pg_type'::regclass and t.oid = objid and typtype in ('e', 'd', 'r')
  union all select proname, format('the function %s(%s)', proname, oidvectortypes(proargtypes))
    from own join pg_proc p on classid = 'pg_proc'::regclass and p.oid = objid and proname <> '${IS_OWN_ROLE}'`

/**
 * Describes the objects in a schema. `isForOneMode` adds the definitions of views and
 * policies, which can be compared only between tenants of one mode, and leaves out partitions and inheriting tables.
 */
export async function listObjects (
  sql: ISql,
  { sharedSchemas }: DatabaseSettings,
  schema: string,
  { isForOneMode = false } = {}
): Promise<SchemaObject[]> {
  // Where the search path differs between modes, so does whether Postgres prints a name with its schema.
  const qualifiers = isForOneMode
    ? []
    : [schema, 'public', ...sharedSchemas].flatMap((each) => [`${identifier(each)}.`, `${each}.`])
  const found = await sql.unsafe<SchemaObject[]>(OBJECTS_SQL, [identifier(schema), isForOneMode])
  return found
    .filter(({ name }) => name !== SCHEMA_LEDGER)
    .map(({ name, phrase }) => ({ name, phrase: qualifiers.reduce((text, each) => text.replaceAll(each, ''), phrase) }))
}

/** Lists how a set of objects differs from the reference, as phrases such as `lacks the table notes`. */
export function compareObjects (objects: ReadonlySet<string>, reference: ReadonlySet<string>): string[] {
  return [
    ...[...reference].filter((phrase) => !objects.has(phrase)).map((phrase) => `lacks ${phrase}`),
    ...[...objects].filter((phrase) => !reference.has(phrase)).map((phrase) => `has ${phrase}`)
  ]
}

async function findUnreadableTables (sql: ISql, tables: readonly Relation[], role: string): Promise<string[]> {
  const needed = tables.filter(({ isPartition }) => !isPartition).map(({ oid }) => ({ oid, privileges: ['SELECT'] }))
  return (await findMissingAccess(sql, role, needed)).map(({ name }) => name)
}

/** Resolves to `undefined` for a table that cannot be read, as when it forces a required context on its owner. */
async function countRows (sql: ISql, table: Relation, condition = 'true'): Promise<number | undefined> {
  await sql.unsafe('savepoint counting')
  try {
    const text = `select count(*)::int from ${toQualifiedName(table)} where ${condition}`
    return (await sql.unsafe<[{ count: number }]>(text))[0].count
  } catch {
    await sql.unsafe('rollback to counting')
    return undefined
  }
}

/** `isTenantObject` tells the tenant's objects from the central and shared ones that may be in the same schema. */
export async function readStructure (
  cluster: Cluster,
  placement: PlacementRecord,
  isTenantObject: (name: string) => boolean
): Promise<Structure> {
  const { schema, tenantId } = placement
  const strategy = getStrategy(placement)
  const role = await strategy.getRole(cluster, cluster.central)
  const isIncluded = ({ name }: { name: string }): boolean => name !== SCHEMA_LEDGER && isTenantObject(name)
  const prelude = cluster.buildTenantSettingsSql(placement, tenantId)
  return await cluster.central.withTransaction(placement, prelude, async (sql) => {
    const found = await listObjects(sql, cluster.settings, schema)
    const objects = new Set(found.filter(isIncluded).map(({ phrase }) => phrase))
    const tables = (await listRelations(sql, [schema], null)).filter(isTable).filter(isIncluded)
    const rowCounts = new Map<string, number>()
    for (const table of tables) {
      const count = await countRows(sql, table, strategy.sharesTables ? findProtection(table)?.condition : undefined)
      if (count !== undefined) rowCounts.set(table.name, count)
    }
    // For row tenants, the audit reports the tables that they cannot read.
    const unreadableTables = role === null || strategy.sharesTables ? [] : await findUnreadableTables(sql, tables, role)
    return { objects, rowCounts, unreadableTables }
  })
}

export function compareStructures ({ objects, rowCounts }: Structure, reference: Structure): string[] {
  return [
    ...compareObjects(objects, reference.objects),
    ...[...rowCounts]
      .filter(([table, count]) => (reference.rowCounts.get(table) ?? count) !== count)
      .map(([table, count]) => `has ${count} rows in ${table}, and not ${reference.rowCounts.get(table)}`)
  ]
}
