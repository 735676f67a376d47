// A table's owner ignores row security, so an app that connects as the owner can enable it and write no policy. Tenants
// run as another role, for which such a table is closed. In a tenant's own schema or database, we add a policy that
// opens the table to that tenant.
import type { ISql } from 'postgres'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { OPEN_POLICY } from '../sql/system-tables.js'

interface TableName {
  readonly schema: string
  readonly name: string
}

interface Table extends TableName {
  /** Row security is on and not forced, and the app has no policy for the table or for its partitioned parent. */
  readonly needsPolicy: boolean
  /** `null` if the table lacks our policy, and `false` if that policy is for another tenant or role. */
  readonly isPolicyCurrent: boolean | null
}

/** Identifies a tenant's own tables. */
export interface OwnTableFilter {
  /** A condition on `nspname`. */
  matchSchema (sql: ISql): ReturnType<ISql['unsafe']>
  isOwn (table: TableName): boolean
}

export interface OpenPolicyOptions {
  readonly tenantId: string
  readonly role: string
  readonly filter: OwnTableFilter
  /** The oids of the tables to look at. By default, all that match the filter. */
  readonly only?: readonly number[]
  /** Called for each table that is about to be opened. */
  readonly staysClosed: (table: string) => boolean
}

/**
 * A permissive policy would widen every policy that the app adds later, in a migration or by hand. So its condition
 * holds only while it is the table's only policy.
 */
function buildPolicyDdl (table: Table, tenantId: string, role: string): string {
  const name = toQualifiedName(table)
  return `create policy ${OPEN_POLICY} on ${name} to ${identifier(role)} using (
    pg_catalog.current_setting('tenancy.tenant_id', true) = ${literal(tenantId)} and not exists (
      select from pg_catalog.pg_policy other
      where other.polrelid = ${literal(name)}::pg_catalog.regclass and other.polname <> '${OPEN_POLICY}'))`
}

async function listTables (sql: ISql, { tenantId, role, filter, only }: OpenPolicyOptions): Promise<Table[]> {
  const isChosen = only !== undefined
    ? sql`c.oid = any (${[...only]}::oid[])`
    : sql`c.oid in (
        select objid from pg_depend
        where refclassid = 'pg_namespace'::regclass and refobjid = n.oid and classid = 'pg_class'::regclass)`
  return await sql<Table[]>`
    select nspname::text as schema, relname::text as name,
      relrowsecurity and not relforcerowsecurity and not exists (
        select from pg_policy where polname <> ${OPEN_POLICY} and polrelid = any (
          c.oid || case when relispartition then array(select pg_partition_ancestors(c.oid)::oid) end)
      ) as "needsPolicy",
      (
        select polroles @> array[to_regrole(${identifier(role)})::oid]
          and strpos(pg_get_expr(polqual, polrelid), ${`= '${tenantId.replaceAll("'", "''")}'::text`}) > 0
        from pg_policy where polrelid = c.oid and polname = ${OPEN_POLICY}
      ) as "isPolicyCurrent"
    from pg_namespace n join pg_class c on c.relnamespace = n.oid
    where ${filter.matchSchema(sql)} and ${isChosen} and relkind in ('r', 'p') and pg_has_role(relowner, 'USAGE')`
}

/** Adds our policy where it is needed, and drops it where it is not. Resolves to whether it did either. */
export async function syncOpenPolicies (sql: ISql, options: OpenPolicyOptions): Promise<boolean> {
  const { tenantId, role, filter, staysClosed } = options
  const changes = (await listTables(sql, options)).flatMap((table) => {
    const needsPolicy = table.needsPolicy && filter.isOwn(table)
    if (needsPolicy && table.isPolicyCurrent === true) return []
    return [
      ...table.isPolicyCurrent === null ? [] : [`drop policy ${OPEN_POLICY} on ${toQualifiedName(table)}`],
      ...needsPolicy && !staysClosed(table.name) ? [buildPolicyDdl(table, tenantId, role)] : []
    ]
  })
  if (changes.length > 0) await sql.unsafe(changes.join(';\n'))
  return changes.length > 0
}
