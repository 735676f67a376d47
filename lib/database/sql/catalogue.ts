// Queries of Postgres's system catalogues.
import type { ISql } from 'postgres'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { READABLE_IDS } from '../../shared/postgres/session-settings.js'
import { ORIGINAL_CONDITION_SQL } from './own-access.js'

/** A table, SQL view or sequence, and what one role may do with it. */
export interface Relation {
  readonly oid: number
  readonly schema: string
  readonly name: string
  /** `pg_class.relkind`: table, partitioned table, foreign table, view, materialized view or sequence. */
  readonly kind: 'r' | 'p' | 'f' | 'v' | 'm' | 'S'
  readonly isPartition: boolean
  /** Whether it is a view with `security_invoker`, so that its tables' policies apply to the caller. */
  readonly isInvokerView: boolean
  /** The conditions of its restrictive policies that apply to all commands and roles. Empty if row security is off. */
  readonly conditions: readonly string[]
  /** For a table with sharing: the condition of its insert policy. `null` unless all three write policies exist. */
  readonly sharedInsert: string | null
  /** Whether it has restrictive policies that were not read, because another session has locked it. */
  readonly hasUnreadPolicies: boolean
  readonly hasKeepTenantTrigger: boolean
  /** For a sequence: the oids of the tables that own it or take a default from it. */
  readonly usedBy: readonly string[]
  /** The privileges that were granted directly to the role. */
  readonly granted: readonly string[]
  /** Whether the role can use it by any means, such as a grant to PUBLIC. */
  readonly isReachable: boolean
  /** Whether the role has the owner's rights or TRUNCATE, both of which ignore policies. */
  readonly canBypassPolicies: boolean
}

/** The policy that limits a table to the current tenant's rows. */
export interface Protection {
  /** The tenant column's name, unquoted. */
  readonly column: string
  /** SQL that is true only for the tenant's own rows, and so false for rows that other tenants share with it. */
  readonly condition: string
  /** Whether the condition asks for more than the tenant's id, and so is false for some of the tenant's own rows. */
  readonly isNarrower: boolean
}

/** Matches `column = <the tenant's id>`, as Postgres prints the condition that `tenantTable` writes. */
const TENANT_CONDITION = /^\(\(?("(?:[^"]|"")+"|[^\s"()]+)(?:\)::text)? =\s.*current_setting\('tenancy\.tenant_id'/s
/** A condition with one of these can be true for other tenants' rows too. */
const HAS_ALTERNATIVE = /\b(?:OR|COALESCE|ELSE (?!NULL))\b/

/** The name of the trigger that stops a row from changing its tenant, and of that trigger's function. */
export const KEEP_TENANT = 'tenancy_keep_tenant'

export const isTable = ({ kind }: { readonly kind: string | null }): boolean => kind === 'r' || kind === 'p'

export function findProtection ({ conditions, sharedInsert }: Relation): Protection | undefined {
  const isSharing = (condition: string): boolean => condition.includes(`'${READABLE_IDS}'`)
  const candidates = conditions.filter((condition) => !isSharing(condition))
  if (sharedInsert !== null && conditions.some(isSharing)) candidates.push(sharedInsert)
  for (const condition of candidates) {
    const protection = parseProtection(condition)
    if (protection !== undefined) return protection
  }
  return undefined
}

/** Returns `undefined` for a condition that can be true for another tenant's rows. */
export function parseProtection (condition: string): Protection | undefined {
  const column = TENANT_CONDITION.exec(condition)?.[1]
  if (column === undefined || HAS_ALTERNATIVE.test(condition)) return undefined
  const isNarrower = /\bAND\b/.test(condition)
  return { column: column.replace(/^"|"$/g, '').replaceAll('""', '"'), condition, isNarrower }
}

/** SQL that is true for all of one tenant's own rows, in a transaction that has that tenant's id. */
export function buildOwnRowsSql ({ column, condition, isNarrower }: Protection, tenantId: string): string {
  return isNarrower ? `(${identifier(column)}::text = ${literal(tenantId)})` : condition
}

export interface ListingOptions {
  /** The oids of the relations to look at. */
  readonly only?: readonly number[]
  /** Postgres locks a table to print its policies. With this, the policies are left out where that would wait. */
  readonly skipsLockedPolicies?: boolean
}

/** Lists the relations in the schemas, except those of extensions. */
export async function listRelations (
  sql: ISql,
  schemas: readonly string[],
  role: string | null,
  { only, skipsLockedPolicies = false }: ListingOptions = {}
): Promise<Relation[]> {
  // pg_depend has an index by schema and pg_class has none, so this avoids a scan of every tenant's tables.
  const source = only === undefined
    ? sql`pg_namespace n
        join pg_depend d
          on d.refclassid = 'pg_namespace'::regclass and d.refobjid = n.oid and d.classid = 'pg_class'::regclass
        join pg_class c on c.oid = d.objid`
    : sql`pg_class c join pg_namespace n on n.oid = c.relnamespace and c.oid = any (${[...only]}::oid[])`
  // A lock that is only requested also makes others wait, except for a session that has a lock on the table already.
  const isLocked = skipsLockedPolicies ? sql`c.oid in (select relation from locked)` : sql`false`
  return await sql<Relation[]>`
    with locked as materialized (
      select relation from pg_locks
      where locktype = 'relation' and database = (select oid from pg_database where datname = current_database())
      group by 1
      having bool_or(mode = 'AccessExclusiveLock') and not bool_or(pid is not distinct from pg_backend_pid())
    )
    select c.oid, n.nspname::text as schema, c.relname::text as name, c.relkind::text as kind,
      c.relispartition as "isPartition",
      exists (
        select from pg_options_to_table(c.reloptions)
        where option_name = 'security_invoker' and option_value ~* '^(t|on|y|1)'
      ) as "isInvokerView",
      ${isLocked} and exists (select from pg_policy where polrelid = c.oid and not polpermissive)
        as "hasUnreadPolicies",
      case when ${isLocked} then '{}' else array(
        select ${sql.unsafe(ORIGINAL_CONDITION_SQL)} from pg_policy
        where c.relrowsecurity and polrelid = c.oid and not polpermissive and polcmd = '*' and polroles = '{0}'
          and ${sql.unsafe(ORIGINAL_CONDITION_SQL)} = pg_get_expr(coalesce(polwithcheck, polqual), polrelid)
      ) end as conditions,
      case when not ${isLocked} then (
        select max(pg_get_expr(polwithcheck, polrelid)) filter (where polcmd = 'a') from pg_policy
        where polrelid = c.oid and not polpermissive and polroles = '{0}'
          and polname in ('tenancy_insert', 'tenancy_update', 'tenancy_delete')
        having count(*) = 3
      ) end as "sharedInsert",
      exists (
        select from pg_trigger where tgrelid = c.oid and tgname = ${KEEP_TENANT} and tgenabled in ('O', 'A')
      ) as "hasKeepTenantTrigger",
      array(
        select refobjid::text from pg_depend
        where c.relkind = 'S' and classid = 'pg_class'::regclass and objid = c.oid and refclassid = 'pg_class'::regclass
        union
        select adrelid::text from pg_depend join pg_attrdef a on classid = 'pg_attrdef'::regclass and a.oid = objid
        where c.relkind = 'S' and refclassid = 'pg_class'::regclass and refobjid = c.oid
      ) as "usedBy",
      array(select distinct privilege_type from aclexplode(c.relacl) where grantee = r.oid) as granted,
      coalesce(c.relkind <> 'S' and (
        has_table_privilege(r.oid, c.oid, 'delete, truncate')
          or has_any_column_privilege(r.oid, c.oid, 'select, insert, update')
      ), false) as "isReachable",
      coalesce(c.relkind <> 'S' and (
        pg_has_role(r.oid, c.relowner, 'USAGE') or has_table_privilege(r.oid, c.oid, 'truncate')
      ), false) as "canBypassPolicies"
    from ${source}
    left join pg_roles r on r.rolname = ${role}
    where n.nspname = any (${[...schemas]}::text[]::name[]) and c.relkind in ('r', 'p', 'f', 'v', 'm', 'S')
      and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
    order by 2, 3`
}

/** Adds the sequences that the relations own or take a default from, and the other tables that use those sequences. */
export async function addRelatedSequences (sql: ISql, oids: readonly number[]): Promise<number[]> {
  const rows = await sql<Array<{ oid: number }>>`
    with given as (select unnest(${[...oids]}::oid[]) as oid), sequences as (
      select seqrelid as oid from pg_sequence where seqrelid = any (array(
        select oid from given
        union select objid from given
          join pg_depend
            on refclassid = 'pg_class'::regclass and refobjid = given.oid and classid = 'pg_class'::regclass
        union select refobjid from given
          join pg_attrdef a on adrelid = given.oid
          join pg_depend on classid = 'pg_attrdef'::regclass and objid = a.oid and refclassid = 'pg_class'::regclass
      ))
    )
    select oid from given union select oid from sequences
    union select refobjid from sequences
      join pg_depend on classid = 'pg_class'::regclass and objid = sequences.oid and refclassid = 'pg_class'::regclass
    union select (select adrelid from pg_attrdef a where a.oid = objid) from sequences
      join pg_depend
        on refclassid = 'pg_class'::regclass and refobjid = sequences.oid and classid = 'pg_attrdef'::regclass`
  return rows.map(({ oid }) => oid)
}

/**
 * Finds the names that a migration must not redirect to a tenant's schema, and maps each to its real schema. They are
 * the objects of the extensions in `public` and in `schemas`, and the types in `public` that shared tables use.
 */
export async function findKeptNames (
  sql: ISql,
  schemas: readonly string[],
  sharedTableOids: readonly number[]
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
      where attrelid = any (${[...sharedTableOids]}::oid[])`
  // The rows of `public` come last, so that they win if a name is in two schemas.
  const ordered = rows.toSorted((a, b) => Number(a.schema === 'public') - Number(b.schema === 'public'))
  return new Map(ordered.map(({ name, schema }) => [name, schema]))
}

/** The names of the relations, types and functions in `public`. */
export async function listNamesInPublic (sql: ISql): Promise<string[]> {
  const rows = await sql<Array<{ name: string | null }>>`
    select case classid
      when 'pg_class'::regclass then (select relname from pg_class where oid = objid)
      when 'pg_type'::regclass then (select typname from pg_type where oid = objid)
      when 'pg_proc'::regclass then (select proname from pg_proc where oid = objid)
    end::text as name
    from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace('public')`
  return rows.flatMap(({ name }) => name ?? [])
}

/** Describes up to ten objects outside the schema that DROP SCHEMA CASCADE would also drop. */
export async function listOutsideDependents (sql: ISql, schema: string): Promise<string[]> {
  const rows = await sql<Array<{ name: string }>>`
    with recursive own as (
      select classid, objid from pg_depend
      where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace(quote_ident(${schema}))
      union
      select d.classid, d.objid from own
      join pg_depend d on d.refclassid = own.classid and d.refobjid = own.objid and d.deptype <> 'n'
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
