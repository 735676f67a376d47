// A table's owner ignores row security, so an app that connects as the owner can turn it on and write no policy.
// Tenants run as a role, to which such a table is closed. In a tenant's own schema or database, a policy of ours opens
// it.
import type { ISql } from 'postgres'
import { identifier, literal } from '../../shared/postgres/quote.js'
import type { PlacementRow } from '../placement/placements.js'
import type { DatabaseSettings } from '../settings.js'
import { OPEN_POLICY } from '../sql/system-tables.js'
import { qualified, sharedEntryOf } from './grants.js'

interface Table {
  readonly schema: string
  readonly name: string
  /**
   * Row security is on, the owner ignores it, and the app has no policy for the table or for one that it is a partition
   * of.
   */
  readonly needsPolicy: boolean
  /** `null` if it has no policy of ours, and false if that was made for another tenant or role. */
  readonly isPolicyCurrent: boolean | null
}

/**
 * A permissive policy would widen any that the app adds later, by hand too. So it holds only while it is the only one.
 */
function createSql (table: Table, tenantId: string, role: string): string {
  return `create policy ${OPEN_POLICY} on ${qualified(table)} to ${identifier(role)} using (
    pg_catalog.current_setting('tenancy.tenant_id', true) = ${literal(tenantId)} and not exists (
      select from pg_catalog.pg_policy other
      where other.polrelid = ${literal(qualified(table))}::pg_catalog.regclass and other.polname <> '${OPEN_POLICY}'))`
}

export interface TableChoice {
  /** The oids of the tables to look at. By default, all of the site's. */
  readonly only?: readonly number[]
  /** Asked of each table that would be opened. */
  readonly staysClosed: (table: string) => boolean
}

/** Adds our policy where it is needed, and drops it where it is not. */
export async function syncOpenPolicies (
  sql: ISql, settings: DatabaseSettings, site: PlacementRow, role: string, { only, staysClosed }: TableChoice
): Promise<void> {
  const isInSite = site.isolation === 'database'
    ? sql`nspname !~ '^(pg_|information_schema$)' and nspname <> ${settings.systemSchema}`
    : sql`nspname = ${site.schema}`
  const isChosen =
    only !== undefined
      ? sql`c.oid = any (${[...only]}::oid[])`
      : sql`c.oid in (select objid from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = n.oid and classid = 'pg_class'::regclass)`
  const tables = await sql<Table[]>`
    select nspname::text as schema, relname::text as name,
      relrowsecurity and not relforcerowsecurity and not exists (
        select from pg_policy where polname <> ${OPEN_POLICY}
          and polrelid = any (c.oid || case when relispartition then array(select pg_partition_ancestors(c.oid)::oid) end)
      ) as "needsPolicy",
      (
        select polroles = array[to_regrole(${identifier(role)})::oid]
          and strpos(pg_get_expr(polqual, polrelid), ${`= '${site.tenantId.replaceAll("'", "''")}'::text`}) > 0
        from pg_policy where polrelid = c.oid and polname = ${OPEN_POLICY}
      ) as "isPolicyCurrent"
    from pg_namespace n join pg_class c on c.relnamespace = n.oid
    where ${isInSite} and ${isChosen} and relkind in ('r', 'p') and pg_has_role(relowner, 'USAGE')`
  const changes = tables.flatMap((table) => {
    const isOwn = site.isolation !== 'database' || sharedEntryOf(settings, table) === undefined
    if (table.needsPolicy && isOwn && table.isPolicyCurrent === true) return []
    const isNeeded = table.needsPolicy && isOwn && !staysClosed(table.name)
    return [
      ...table.isPolicyCurrent === null ? [] : [`drop policy ${OPEN_POLICY} on ${qualified(table)}`],
      ...isNeeded ? [createSql(table, site.tenantId, role)] : []
    ]
  })
  if (changes.length > 0) await sql.unsafe(changes.join(';\n'))
}
