import type { ISql } from 'postgres'
import { READABLE_IDS } from '../../shared/postgres/session-settings.js'

/** A table, view or sequence, and what one role may do with it. */
export interface Relation {
  readonly oid: number
  readonly schema: string
  readonly name: string
  /** As `pg_class.relkind`. */
  readonly kind: 'r' | 'p' | 'f' | 'v' | 'm' | 'S'
  readonly isPartition: boolean
  readonly isInvokerView: boolean
  /** The conditions of its restrictive policies for all commands and roles, if row security is on. */
  readonly conditions: readonly string[]
  /** The check on inserts, if it has all the policies of a table with sharing. */
  readonly sharedInsert: string | null
  /** Whether the trigger that stops a row from changing tenants is in force. */
  readonly keepsTenant: boolean
  /** For a sequence: the tables that own it or take a default from it. */
  readonly usedBy: readonly string[]
  /** What was granted to the role itself. */
  readonly granted: readonly string[]
  /** Whether the role can reach it at all, as through PUBLIC. */
  readonly isReachable: boolean
  /** Whether the role has rights that policies do not confine: an owner's, or TRUNCATE. */
  readonly isUnconfined: boolean
}

/** `column = …the tenant's id…`, as Postgres prints the condition that `tenantTable` writes. */
const ISOLATION = /^\(\(?("(?:[^"]|"")+"|[^\s"()]+)(?:\)::text)? =\s.*current_setting\('tenancy\.tenant_id'/s

export const KEEP_TENANT = 'tenancy_keep_tenant'

export interface Protection {
  /** Unquoted. */
  readonly column: string
  /** True for the tenant's own rows, and never for those that it only shares. */
  readonly condition: string
}

export function protectionOf ({ conditions, sharedInsert }: Relation): Protection | undefined {
  const isSharing = (condition: string): boolean => condition.includes(`'${READABLE_IDS}'`)
  const own = conditions.filter((condition) => !isSharing(condition))
  for (const condition of sharedInsert !== null && conditions.some(isSharing) ? [...own, sharedInsert] : own) {
    const column = ISOLATION.exec(condition)?.[1]
    if (column !== undefined && !/\b(?:OR|COALESCE|ELSE (?!NULL))\b/.test(condition)) {
      return { column: column.replace(/^"|"$/g, '').replaceAll('""', '"'), condition }
    }
  }
  return undefined
}

/**
 * Leaves out what belongs to extensions. It goes by way of pg_depend, whose index spares a scan of every tenant's
 * tables. With `only`, it looks at just those oids.
 */
export async function relationsIn (
  sql: ISql,
  schemas: readonly string[],
  role: string | null,
  only?: readonly number[]
): Promise<Relation[]> {
  const source =
    only === undefined
      ? sql`pg_namespace n
      join pg_depend d on d.refclassid = 'pg_namespace'::regclass and d.refobjid = n.oid and d.classid = 'pg_class'::regclass
      join pg_class c on c.oid = d.objid`
      : sql`pg_class c join pg_namespace n on n.oid = c.relnamespace and c.oid = any (${[...only]}::oid[])`
  return await sql<Relation[]>`
    select c.oid, n.nspname::text as schema, c.relname::text as name, c.relkind::text as kind, c.relispartition as "isPartition",
      exists (select from pg_options_to_table(c.reloptions) where option_name = 'security_invoker' and option_value ~* '^(t|on|y|1)') as "isInvokerView",
      array(
        select pg_get_expr(polqual, polrelid) from pg_policy
        where c.relrowsecurity and polrelid = c.oid and not polpermissive and polcmd = '*' and polroles = '{0}'
          and pg_get_expr(polqual, polrelid) = pg_get_expr(coalesce(polwithcheck, polqual), polrelid)
      ) as conditions,
      (
        select max(pg_get_expr(polwithcheck, polrelid)) filter (where polcmd = 'a') from pg_policy
        where polrelid = c.oid and not polpermissive and polroles = '{0}' and polname in ('tenancy_insert', 'tenancy_update', 'tenancy_delete') having count(*) = 3
      ) as "sharedInsert",
      exists (select from pg_trigger where tgrelid = c.oid and tgname = ${KEEP_TENANT} and tgenabled in ('O', 'A')) as "keepsTenant",
      array(
        select refobjid::text from pg_depend where c.relkind = 'S' and classid = 'pg_class'::regclass and objid = c.oid and refclassid = 'pg_class'::regclass
        union select adrelid::text from pg_depend join pg_attrdef a on classid = 'pg_attrdef'::regclass and a.oid = objid
        where c.relkind = 'S' and refclassid = 'pg_class'::regclass and refobjid = c.oid
      ) as "usedBy",
      array(select distinct privilege_type from aclexplode(c.relacl) where grantee = r.oid) as granted,
      coalesce(c.relkind <> 'S' and (has_table_privilege(r.oid, c.oid, 'delete, truncate') or has_any_column_privilege(r.oid, c.oid, 'select, insert, update')), false) as "isReachable",
      coalesce(c.relkind <> 'S' and (pg_has_role(r.oid, c.relowner, 'USAGE') or has_table_privilege(r.oid, c.oid, 'truncate')), false) as "isUnconfined"
    from ${source}
    left join pg_roles r on r.rolname = ${role}
    where n.nspname = any (${[...schemas]}::text[]::name[]) and c.relkind in ('r', 'p', 'f', 'v', 'm', 'S')
      and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
    order by 2, 3`
}

/** The relations, the sequences that they own or take a default from, and the other tables that use those sequences. */
export async function withSequences (sql: ISql, oids: readonly number[]): Promise<number[]> {
  const rows = await sql<Array<{ oid: number }>>`
    with given as (select unnest(${[...oids]}::oid[]) as oid), sequences as (
      select seqrelid as oid from pg_sequence where seqrelid = any (array(
        select oid from given
        union select objid from given join pg_depend on refclassid = 'pg_class'::regclass and refobjid = given.oid and classid = 'pg_class'::regclass
        union select refobjid from given join pg_attrdef a on adrelid = given.oid
          join pg_depend on classid = 'pg_attrdef'::regclass and objid = a.oid and refclassid = 'pg_class'::regclass
      ))
    )
    select oid from given union select oid from sequences
    union select refobjid from sequences join pg_depend on classid = 'pg_class'::regclass and objid = sequences.oid and refclassid = 'pg_class'::regclass
    union select (select adrelid from pg_attrdef a where a.oid = objid) from sequences
      join pg_depend on refclassid = 'pg_class'::regclass and refobjid = sequences.oid and classid = 'pg_attrdef'::regclass`
  return rows.map(({ oid }) => oid)
}

/**
 * The schema of each name that belongs to an extension in one of `schemas`, or to the type in `public` of a shared
 * table's column.
 */
export async function keptNames (
  sql: ISql,
  schemas: readonly string[],
  sharedOids: readonly number[]
): Promise<Map<string, string>> {
  const rows = await sql<Array<{ name: string, schema: string }>>`
    with members as (
      select classid, objid, nspname::text as schema from pg_extension e
      join pg_namespace n on n.oid = extnamespace and nspname = any (${['public', ...schemas]}::text[]::name[])
      join pg_depend on refclassid = 'pg_extension'::regclass and refobjid = e.oid and deptype = 'e'
    )
    select typname::text as name, schema from members join pg_type t on classid = 'pg_type'::regclass and t.oid = objid
    union select proname, schema from members join pg_proc p on classid = 'pg_proc'::regclass and p.oid = objid
    union select relname, schema from members join pg_class c on classid = 'pg_class'::regclass and c.oid = objid
    union select opcname, schema from members join pg_opclass o on classid = 'pg_opclass'::regclass and o.oid = objid
    union select dictname, schema from members join pg_ts_dict d on classid = 'pg_ts_dict'::regclass and d.oid = objid
    union select coalesce(element.typname, t.typname), 'public' from pg_attribute
      join pg_type t on t.oid = atttypid and t.typnamespace = to_regnamespace('public')
      left join pg_type element on element.oid = t.typelem
      where attrelid = any (${[...sharedOids]}::oid[])`
  // A name that is in public as well means that one.
  const ordered = [
    ...rows.filter(({ schema }) => schema !== 'public'),
    ...rows.filter(({ schema }) => schema === 'public')
  ]
  return new Map(ordered.map(({ name, schema }) => [name, schema]))
}

/** The names of the relations, types and functions in `public`. */
export async function namesInPublic (sql: ISql): Promise<string[]> {
  const rows = await sql<Array<{ name: string | null }>>`
    select case classid
      when 'pg_class'::regclass then (select relname from pg_class where oid = objid)
      when 'pg_type'::regclass then (select typname from pg_type where oid = objid)
      when 'pg_proc'::regclass then (select proname from pg_proc where oid = objid)
    end::text as name
    from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace('public')`
  return rows.flatMap(({ name }) => name ?? [])
}

/** Some of the objects outside a schema that a DROP SCHEMA CASCADE would take along. */
export async function dependentsOf (sql: ISql, schema: string): Promise<string[]> {
  const rows = await sql<Array<{ name: string }>>`
    with recursive own as (
      select classid, objid from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace(quote_ident(${schema}))
      union select d.classid, d.objid from own join pg_depend d on d.refclassid = own.classid and d.refobjid = own.objid and d.deptype <> 'n'
    )
    select distinct pg_describe_object(d.classid, d.objid, d.objsubid) as name
    from own join pg_depend d on d.refclassid = own.classid and d.refobjid = own.objid and d.deptype = 'n'
    where (d.classid, d.objid) not in (select classid, objid from own) order by 1 limit 10`
  return rows.map(({ name }) => name)
}

export async function hasSchema (sql: ISql, schema: string): Promise<boolean> {
  return (await sql`select from pg_catalog.pg_namespace where nspname = ${schema}`).count > 0
}

export async function hasTable (sql: ISql, quotedName: string): Promise<boolean> {
  return (await sql`select where pg_catalog.to_regclass(${quotedName}) is not null`).count > 0
}
