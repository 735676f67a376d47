import { printable } from '../../shared/text.js'
import type { Problem } from '../types.js'
import type { Examination } from './tenant-access.js'

/**
 * Finds a schema tenant's views that read a table outside its schema as their owner, who ignores that table's policies.
 * A shared table with a tenant policy would show every tenant's rows through such a view.
 */
export async function checkViewsOfOtherSchemas ({ sql, placement, about, relations }: Examination): Promise<Problem[]> {
  const views = relations.filter(({ kind, isInvokerView }) => kind === 'm' || (kind === 'v' && !isInvokerView))
  if (placement.isolation !== 'schema' || views.length === 0) return []
  const found = await sql<Array<{ view: string, table: string }>>`
    select distinct v.relname::text as view, t.relname::text as table
    from pg_class v
    join pg_rewrite r on ev_class = v.oid
    join pg_depend on classid = 'pg_rewrite'::regclass and objid = r.oid and refclassid = 'pg_class'::regclass
    join pg_class t on t.oid = refobjid and t.relrowsecurity and t.relnamespace <> v.relnamespace
    where v.oid = any (${views.map(({ oid }) => oid)}::oid[]) order by 1, 2`
  return found.map(({ view, table }) => ({
    kind: 'unsafe-view',
    ...about,
    message: printable(`The view ${view} of ${about.subject} bypasses the policies of the shared table ${table}`),
    cure: 'Make it a plain view with security_invoker, in a new migration'
  }))
}
