// Finds tenants' tables that a role other than the plugin's can read. A hosted service may give its own roles, such as
// `anon`, every new table. A tenant policy stops them, but a partition has no policy, and nor may a tenant's own table.
import { identifier } from '../../shared/postgres/quote.js'
import { printable } from '../../shared/text.js'
import { getStrategy } from '../isolation/strategies.js'
import { listSome } from '../security/table-privileges.js'
import { findProtection } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { OWN_ROLE_PREFIX } from '../sql/own-access.js'
import { OPEN_POLICY } from '../sql/system-tables.js'
import type { Problem } from '../types.js'
import type { Examination } from './tenant-access.js'

interface ReadableTable {
  readonly schema: string
  readonly name: string
  /** The roles are quoted where SQL needs it. */
  readonly readers: readonly string[]
  /** The roles, or PUBLIC, whose grants the readers use. */
  readonly grantees: readonly string[]
  /** The readers that have the tenant role's privileges. */
  readonly members: readonly string[]
}

/** `$2` is the tenant role. A grantee of 0 is PUBLIC. */
const READABLE_SQL = `
  with recursive given as (
    select * from json_to_recordset($1::text::json) as given (oid oid, "isProtected" boolean)
  ), family as (
    select oid from given union select inhrelid from family join pg_inherits on inhparent = family.oid
  ), tables as materialized (
    select c.oid, relname, relnamespace, relowner, relacl, relrowsecurity, "isProtected"
    from family join pg_class c on c.oid = family.oid left join given on given.oid = c.oid
  ), visitors as materialized (
    select r.oid, rolname, rolbypassrls, relnamespace
    from (select distinct relnamespace from tables) as schemas,
      (select * from pg_roles where not starts_with(rolname, '${OWN_ROLE_PREFIX}') offset 0) r
    where has_schema_privilege(r.oid, relnamespace, 'USAGE') and not rolsuper and rolname !~ '^pg_'
      and r.oid is distinct from to_regrole($2)
      and not pg_has_role(r.oid, current_user, 'USAGE') and not pg_has_role(r.oid, 'pg_read_all_data', 'USAGE')
  )
  select (select nspname::text from pg_namespace where oid = t.relnamespace) as schema, relname::text as name,
    array_agg(distinct quote_ident(rolname)) as readers,
    coalesce(array_agg(distinct case grantee when 0 then 'PUBLIC' else grantee::regrole::text end)
      filter (where grantee is distinct from to_regrole($2)), '{}') as grantees,
    coalesce(array_agg(distinct quote_ident(rolname)) filter (where grantee = to_regrole($2)), '{}') as members
  from tables t join visitors v on v.relnamespace = t.relnamespace
  cross join lateral (
    select grantee from aclexplode(relacl) where privilege_type = 'SELECT'
    union
    select grantee from pg_attribute, aclexplode(attacl) where attrelid = t.oid and privilege_type = 'SELECT'
  ) as granted
  where case when grantee = 0 then true else pg_has_role(v.oid, grantee, 'USAGE') end
    and not pg_has_role(v.oid, relowner, 'USAGE')
    and (not relrowsecurity or rolbypassrls or ("isProtected" is not true and exists (
      select from pg_policy, unnest(polroles) as named
      where polrelid = t.oid and polpermissive and polcmd in ('*', 'r') and polname <> '${OPEN_POLICY}'
        and case when named = 0 then true else pg_has_role(v.oid, named, 'USAGE') end)))
  group by t.relnamespace, 2 order by 1, 2`

function describeCure (tables: readonly ReadableTable[], role: string | null): string {
  const join = (key: 'grantees' | 'members'): string => [...new Set(tables.flatMap((table) => table[key]))].join(', ')
  const statements = [
    join('grantees') && `revoke all on ${tables.map(toQualifiedName).join(', ')} from ${join('grantees')}`,
    join('members') && `revoke ${identifier(role ?? '')} from ${join('members')}`
  ]
  return printable(
    `Run: ${statements.filter(Boolean).join('; ')}. Also revoke any default privileges that would grant new tables. ` +
      'A role that is meant to read every tenant can have pg_read_all_data'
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
      cure: describeCure([table], role)
    }))
  }
  if (tables.length === 0) return []
  const readers = listSome([...new Set(tables.flatMap((table) => table.readers))])
  const message = `${readers} can read ${listSome(tables.map(toName))} of ${about.subject} without being that tenant`
  return [{ kind: 'exposed-table', ...about, message, cure: describeCure(tables, role) }]
}
