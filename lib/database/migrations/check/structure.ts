import type { ISql } from 'postgres'
import { identifier, literal } from '../../../shared/postgres/quote.js'
import type { Cluster } from '../../cluster.js'
import type { PlacementRow } from '../../placement/placements.js'
import { qualified } from '../../security/grants.js'
import { protectionOf, relationsIn } from '../../sql/catalogue.js'
import { OPEN_POLICY, OWN_LEDGER } from '../../sql/system-tables.js'

/** What migrations have left a tenant with, in words that do not depend on its mode or its schema's name. */
export interface Shape {
  /** A phrase for each object, such as `the column notes.body text not null`. */
  readonly objects: ReadonlySet<string>
  /** By table. */
  readonly rowCounts: ReadonlyMap<string, number>
  /** The tables whose policies are all for other roles, or that are closed in another way. */
  readonly closed: readonly string[]
}

/** The bodies of views and functions are left out, since they are rewritten for each mode. */
const OBJECTS = `
  with own as (
    select classid, objid from pg_depend d where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace($1)
      and not exists (select from pg_depend where classid = d.classid and objid = d.objid and deptype = 'e')
  ), relations as (
    select c.oid, relname::text, relkind, relrowsecurity from own join pg_class c on classid = 'pg_class'::regclass and c.oid = objid
  )
  select relname as owner, format('the %s %s%s', case relkind when 'S' then 'sequence' when 'v' then 'view' when 'm' then 'materialized view'
    when 'c' then 'type' else 'table' end, relname, case when relrowsecurity then ' with row security' end) as phrase from relations
  union all select relname, concat_ws(' ', format('the column %s.%s', relname, attname), format_type(atttypid, atttypmod),
    case when attnotnull then 'not null' end, 'default ' || pg_get_expr(adbin, adrelid))
    from relations r join pg_attribute on attrelid = r.oid and attnum > 0 and not attisdropped and relkind <> 'S'
    left join pg_attrdef on adrelid = attrelid and adnum = attnum
  union all select relname, format('the constraint %s on %s: %s', conname, relname, pg_get_constraintdef(k.oid))
    from relations r join pg_constraint k on conrelid = r.oid and contype <> 'n'
  union all select relname, format('the index %s', regexp_replace(pg_get_indexdef(indexrelid), '^CREATE (UNIQUE )?INDEX ', '\\1'))
    from relations r join pg_index on indrelid = r.oid
  union all select relname, format('the trigger %s on %s', tgname, relname)
    from relations r join pg_trigger on tgrelid = r.oid and not tgisinternal and tgname !~ '^tenancy_'
  union all select relname, format('the policy %s on %s', polname, relname)
    from relations r join pg_policy on polrelid = r.oid and polname <> '${OPEN_POLICY}'
  union all select typname, format('the type %s%s', typname, (select ' (' || string_agg(enumlabel, ', ' order by enumsortorder) || ')' from pg_enum where enumtypid = t.oid))
    from own join pg_type t on classid = 'pg_type'::regclass and t.oid = objid and typtype in ('e', 'd', 'r')
  union all select proname, format('the function %s(%s)', proname, oidvectortypes(proargtypes))
    from own join pg_proc p on classid = 'pg_proc'::regclass and p.oid = objid`

async function findClosed (sql: ISql, oids: readonly number[], role: string): Promise<string[]> {
  const rows = await sql<Array<{ name: string }>>`
    select relname::text as name from pg_class c where oid = any (${[...oids]}::oid[]) and not relispartition and (
      not has_table_privilege(${role}::name, oid, 'select') or (relrowsecurity and not relforcerowsecurity and not exists (
        select from pg_policy, unnest(polroles) as named where polrelid = c.oid and polpermissive
          and case when named = 0 then true else pg_has_role(${role}::name, named, 'USAGE') end)))`
  return rows.map(({ name }) => name)
}

/** `isTenants` tells the tenant's objects from the central and shared ones that may lie in the same schema. */
export async function readShape (
  cluster: Cluster,
  site: PlacementRow,
  isTenants: (name: string) => boolean
): Promise<Shape> {
  const role = await cluster.roles.of(cluster.central, site.isolation)
  const opening =
    `select set_config('search_path', ${literal(cluster.searchPathOf(site))}, true), ` +
    `set_config('tenancy.tenant_id', ${literal(site.tenantId)}, true)`
  const isCounted = (name: string): boolean => name !== OWN_LEDGER && isTenants(name)
  const qualifiers = [site.schema, 'public', ...cluster.settings.sharedSchemas].flatMap((schema) => [
    `${identifier(schema)}.`,
    `${schema}.`
  ])
  return await cluster.central.transact(site, opening, async (sql) => {
    const found = await sql.unsafe<Array<{ owner: string, phrase: string }>>(OBJECTS, [identifier(site.schema)])
    const phrases = found
      .filter(({ owner }) => isCounted(owner))
      .map(({ phrase }) => qualifiers.reduce((text, each) => text.replaceAll(each, ''), phrase))
    const tables = (await relationsIn(sql, [site.schema], null)).filter(
      ({ kind, name }) => 'rp'.includes(kind) && isCounted(name)
    )
    const rowCounts = new Map<string, number>()
    for (const table of tables) {
      const filter = site.isolation === 'row' ? protectionOf(table)?.condition : undefined
      // A table that forces its policies on the owner may refuse to be read with no context.
      await sql.unsafe('savepoint counting')
      const [row] = await sql
        .unsafe<Array<{ count: number }>>(`select count(*)::int from ${qualified(table)} where ${filter ?? 'true'}`)
        .catch(async () => await sql.unsafe('rollback to counting').then(() => []))
      if (row !== undefined) rowCounts.set(table.name, row.count)
    }
    const closed =
      role === null || site.isolation === 'row'
        ? []
        : await findClosed(
          sql,
          tables.map(({ oid }) => oid),
          role
        )
    return { objects: new Set(phrases), rowCounts, closed }
  })
}

/** How `shape` differs from `model`, as phrases that continue "It". */
export function compareShapes (shape: Shape, model: Shape): string[] {
  return [
    ...[...model.objects].filter((phrase) => !shape.objects.has(phrase)).map((phrase) => `lacks ${phrase}`),
    ...[...shape.objects].filter((phrase) => !model.objects.has(phrase)).map((phrase) => `has ${phrase}`),
    ...[...shape.rowCounts].filter(([table, count]) => (model.rowCounts.get(table) ?? count) !== count)
      .map(([table, count]) => `has ${count} rows in ${table}, and not ${model.rowCounts.get(table)}`)
  ]
}
