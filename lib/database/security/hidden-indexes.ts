// Postgres applies a policy before any condition of the query that could leak a row, so it cannot use an index for an
// operator or a function that is not marked LEAKPROOF. This file finds the indexes that a tenant policy hides that way.
import type { ISql } from 'postgres'
import { SHARING_POLICY } from '../../shared/postgres/session-settings.js'
import { parseProtection } from '../sql/catalogue.js'
import { COMPANION_PREFIX, IS_OWN_ROLE, ORIGINAL_CONDITION_SQL } from '../sql/own-access.js'

export const TENANT_POLICY = 'tenancy_isolation'
export const IGNORE_MARK = 'tenancy:ignore'

export interface Index {
  readonly name: string
  /** What follows USING in its definition, such as `btree (tenant_id, id)`. */
  readonly definition: string
  readonly isValid: boolean
  /** What a policy hides: `expression`, or the name of an operator class. `null` if it hides nothing. */
  readonly hiddenPart: string | null
  /** Whether it is an exclusion constraint's, or its comment says that tenants need not use it. */
  readonly isIgnored: boolean
}

/** A table that has a tenant policy, and an index that it hides or something that lifting it has left. */
export interface IndexedTable {
  readonly oid: number
  readonly schema: string
  readonly name: string
  readonly bytes: number
  readonly indexes: readonly Index[]
  /** The condition of `tenancy_isolation` as it was written. `null` if the table has no such policy. */
  readonly condition: string | null
  readonly isLifted: boolean
  /** The body of the function that lifts the policies in its schema, if that exists and every role may call it. */
  readonly liftingBody: string | null
  /** Why lifting the policy would not help, or would not be safe. */
  readonly obstacle: 'sharing' | 'policies' | 'forced' | 'partitioned' | 'owner' | null
}

export const isCompanion = ({ name }: Index): boolean => name.startsWith(COMPANION_PREFIX)

export const listHidden = ({ indexes }: IndexedTable): Index[] =>
  indexes.filter((index) => index.isValid && index.hiddenPart !== null && !isCompanion(index))

/** `undefined` unless the policy compares that column with the tenant's id, and does nothing else. */
export function findTenantColumn ({ condition }: IndexedTable): string | undefined {
  const protection = condition === null ? undefined : parseProtection(condition)
  return protection?.isNarrower === false ? protection.column : undefined
}

/** Reading a policy locks its table, so `only` can leave out the tables that another session has locked. */
export async function listIndexedTables (
  sql: ISql,
  matchSchema: ReturnType<ISql['unsafe']>,
  only?: readonly number[]
): Promise<IndexedTable[]> {
  // A pattern operator class is there for LIKE, which is not leakproof although the class's own operators are.
  const hiddenPart = sql`
    case when indexprs is not null then 'expression' else (
      select min(opcname::text) from pg_opclass o
      where o.oid = any (indclass::oid[]) and (opcname like '%pattern_ops' or exists (
        select from pg_amop
        where amopfamily = opcfamily and amoplefttype = opcintype
          and (amoprighttype = opcintype or amopmethod not in (select oid from pg_am where amname in ('btree', 'hash')))
          and not (select proleakproof from pg_proc where oid = (select oprcode from pg_operator where oid = amopopr))
        offset 0))
    ) end`
  return await sql<IndexedTable[]>`
    with tables as materialized (
      select c.oid, nspname, relname, relnamespace, relowner, relrowsecurity, relforcerowsecurity,
        relhassubclass or relkind = 'p' or relispartition as "isPartitioned"
      from pg_namespace n
      join pg_depend on refclassid = 'pg_namespace'::regclass and refobjid = n.oid and classid = 'pg_class'::regclass,
      lateral (select * from pg_class where oid = objid and relkind in ('r', 'p') offset 0) c
      where ${matchSchema} and ${only === undefined ? sql`true` : sql`c.oid = any (${[...only]}::oid[])`}
    )
    select t.oid, nspname::text as schema, relname::text as name, pg_relation_size(t.oid)::float8 as bytes,
      indexes, condition, "isLifted",
      (
        select prosrc from pg_proc
        where proname = ${IS_OWN_ROLE} and pronamespace = relnamespace
          and has_function_privilege('public', oid, 'EXECUTE')
      ) as "liftingBody",
      case when "hasSharing" then 'sharing' when not ("isPlain" and relrowsecurity) then 'policies'
        when relforcerowsecurity then 'forced' when "isPartitioned" then 'partitioned'
        when not pg_has_role(relowner, 'USAGE') then 'owner' end as obstacle
    from tables t, lateral (
      select bool_or("hiddenPart" is not null) as "hasHidden",
        bool_or(starts_with(name, ${COMPANION_PREFIX})) as "hasCompanion",
        coalesce(json_agg(i order by name), '[]') as indexes
      from (
        select relname::text as name, indisvalid as "isValid", ${hiddenPart} as "hiddenPart",
          indisexclusion or coalesce(strpos(obj_description(indexrelid, 'pg_class'), ${IGNORE_MARK}) > 0, false)
            as "isIgnored",
          substr(pg_get_indexdef(indexrelid), strpos(pg_get_indexdef(indexrelid), format('%I USING ', t.relname))
            + length(format('%I USING ', t.relname))) as definition
        from pg_index, lateral (select relname from pg_class where oid = indexrelid offset 0) c
        where indrelid = t.oid offset 0
      ) i
    ) i, lateral (
      select max(original) filter (where polname = ${TENANT_POLICY}) as condition,
        coalesce(bool_or(polname = ${TENANT_POLICY} and original <> current), false) as "isLifted",
        bool_or(polname = ${SHARING_POLICY}) as "hasSharing",
        coalesce(bool_or(polpermissive and "isForAll" and current = 'true') and bool_and(case
          when polname = ${TENANT_POLICY} then not polpermissive and "isForAll" and original = coalesce("check", '')
          else polpermissive or polcmd not in ('*', 'r') or current is null end), false) as "isPlain"
      from (
        select polname, polpermissive, polcmd, polcmd = '*' and polroles = '{0}' as "isForAll",
          pg_get_expr(polqual, polrelid) as current, ${sql.unsafe(ORIGINAL_CONDITION_SQL)} as original,
          pg_get_expr(coalesce(polwithcheck, polqual), polrelid) as "check"
        from pg_policy where polrelid = t.oid offset 0
      ) p
    ) p
    where "isLifted" or "hasCompanion" or ("hasHidden" and relrowsecurity and (condition is not null or "hasSharing"))
    order by 2, 3`
}
