// Finds tenants' tables that a role other than the plugin's can read. A hosted service may give its own roles, such as
// `anon`, every new table. A tenant policy stops them, but a partition has no policy, and nor may a tenant's own table.
import { identifier } from '../../shared/postgres/quote.js'
import { printable } from '../../shared/text.js'
import { getStrategy } from '../isolation/strategies.js'
import { listSome } from '../security/table-privileges.js'
import { findProtection } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'
import type { Problem } from '../types.js'
import type { Examination } from './tenant-access.js'

interface ReadableTable {
  readonly schema: string
  readonly name: string
  /** As SQL names them: quoted, or PUBLIC. */
  readonly readers: readonly string[]
}

/** A grantee of 0 is PUBLIC. Superusers and the members of a table's owner are left out. */
const READABLE_SQL = `
  with recursive given as (
    select * from json_to_recordset($1::text::json) as given (oid oid, "isProtected" boolean)
  ), tables as (
    select oid from given union select inhrelid from tables join pg_inherits on inhparent = tables.oid
  )
  select nspname::text as schema, relname::text as name,
    array_agg(coalesce(quote_ident(rolname), 'PUBLIC') order by rolname) as readers
  from tables
  join pg_class c on c.oid = tables.oid
  join pg_namespace n on n.oid = relnamespace
  left join given on given.oid = c.oid
  cross join lateral (
    select grantee from aclexplode(relacl) where privilege_type = 'SELECT'
    union
    select grantee from pg_attribute, aclexplode(attacl) where attrelid = c.oid and privilege_type = 'SELECT'
  ) as granted
  left join pg_roles r on r.oid = grantee
  where case
      when grantee = 0 then exists (
        select from aclexplode(nspacl) as on_schema
        where on_schema.grantee not in (nspowner, relowner) and on_schema.grantee is distinct from to_regrole($2))
      else not rolsuper and r.oid is distinct from to_regrole($2) and not pg_has_role(r.oid, relowner, 'USAGE')
        and has_schema_privilege(r.oid, n.oid, 'USAGE')
    end
    and (not relrowsecurity or rolbypassrls is true or ("isProtected" is not true and exists (
      select from pg_policy, unnest(polroles) as named
      where polrelid = c.oid and polpermissive and polcmd in ('*', 'r')
        and case when named = 0 then true when grantee = 0 then false else pg_has_role(grantee, named, 'USAGE') end)))
  group by 1, 2 order by 1, 2`

function describeCure (tables: readonly ReadableTable[]): string {
  const readers = [...new Set(tables.flatMap((table) => table.readers))].join(', ')
  return printable(
    `Run: revoke all on ${tables.map(toQualifiedName).join(', ')} from ${readers}. Also revoke any default ` +
      'privileges that would grant new tables. A role that is meant to read every tenant can have pg_read_all_data'
  )
}

export async function checkOtherRoles ({ sql, placement, role, about, relations }: Examination): Promise<Problem[]> {
  const given = relations
    .filter(({ isInvokerView, hasUnreadPolicies }) => !isInvokerView && !hasUnreadPolicies)
    .map((relation) => ({ oid: relation.oid, isProtected: findProtection(relation) !== undefined }))
  const tables = await sql.unsafe<ReadableTable[]>(READABLE_SQL, [JSON.stringify(given), role && identifier(role)])
  const toName = ({ schema, name }: ReadableTable): string => printable(`${schema}.${name}`)
  if (getStrategy(placement).sharesTables) {
    return tables.map((table) => ({
      kind: 'exposed-table',
      subject: toName(table),
      message: `${listSome(table.readers)} can read every tenant's rows in ${toName(table)} ` +
        `on the server ${placement.server}`,
      cure: describeCure([table])
    }))
  }
  if (tables.length === 0) return []
  const readers = listSome([...new Set(tables.flatMap((table) => table.readers))])
  const message = `${readers} can read ${listSome(tables.map(toName))} of ${about.subject} without being that tenant`
  return [{ kind: 'exposed-table', ...about, message, cure: describeCure(tables) }]
}
