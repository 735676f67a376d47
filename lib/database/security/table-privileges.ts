// Finds the tables that a tenant role should be able to use and cannot. GRANT only warns when the user may not grant,
// and a restored dump may have no grants at all, so the result has to be checked.
import type { ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import { printable } from '../../shared/text.js'
import { toQualifiedName } from '../sql/identifiers.js'

/** A table or SQL view, and the privileges that the role needs on it. */
export interface NeededAccess {
  readonly oid: number
  readonly privileges: readonly string[]
}

export interface MissingAccess {
  readonly schema: string
  readonly name: string
  /** The needed privileges that the role lacks. */
  readonly privileges: readonly string[]
  /** The sequences, quoted, that its inserts take defaults from and that the role may not use. */
  readonly sequences: readonly string[]
  readonly isSchemaClosed: boolean
  /** Row security is on, and no permissive policy applies to the role. */
  readonly lacksPolicy: boolean
  /** Set if the current user may not grant on the relation: the role that may. */
  readonly otherOwner: string | null
  /** The same for its schema. */
  readonly otherSchemaOwner: string | null
}

const MAX_NAMED = 5

/** A table that forces row security and has no policy for the role is taken to be closed on purpose. */
export async function findMissingAccess (
  sql: ISql,
  role: string,
  needed: readonly NeededAccess[]
): Promise<MissingAccess[]> {
  return await sql<MissingAccess[]>`
    select * from (
      select nspname::text as schema, relname::text as name,
        array(
          select privilege from unnest(needed.privileges) as privilege
          where not case privilege
            when 'DELETE' then has_table_privilege(${role}::name, c.oid, privilege)
            else has_any_column_privilege(${role}::name, c.oid, privilege) end
        ) as privileges,
        array(
          select distinct format('%I.%I', (select nspname from pg_namespace where oid = s.relnamespace), s.relname)
          from pg_attrdef a
          join pg_depend on classid = 'pg_attrdef'::regclass and objid = a.oid and refclassid = 'pg_class'::regclass
          join pg_class s on s.oid = refobjid
          where adrelid = c.oid and 'INSERT' = any (needed.privileges)
            and case when s.relkind = 'S' then not has_sequence_privilege(${role}::name, s.oid, 'USAGE, UPDATE') end
        ) as sequences,
        not has_schema_privilege(${role}::name, n.oid, 'USAGE') as "isSchemaClosed",
        relrowsecurity and not relforcerowsecurity and not exists (
          select from pg_policy, unnest(polroles) as named
          where polrelid = c.oid and polpermissive
            and case when named = 0 then true else pg_has_role(${role}::name, named, 'USAGE') end
        ) as "lacksPolicy",
        case when not pg_has_role(relowner, 'USAGE') then pg_get_userbyid(relowner)::text end as "otherOwner",
        case when not has_schema_privilege(n.oid, 'USAGE WITH GRANT OPTION')
          then pg_get_userbyid(nspowner)::text end as "otherSchemaOwner"
      from json_to_recordset(${JSON.stringify(needed)}::text::json) as needed (oid oid, privileges text[])
      join pg_class c on c.oid = needed.oid join pg_namespace n on n.oid = relnamespace
    ) as checked
    where privileges <> '{}' or sequences <> '{}' or "isSchemaClosed" or "lacksPolicy" order by 1, 2`
}

/** Names the first few of the items. */
export function listSome (items: readonly string[]): string {
  const more = items.length > MAX_NAMED ? ` and ${items.length - MAX_NAMED} more` : ''
  return printable(items.slice(0, MAX_NAMED).join(', ')) + more
}

/** `owner` is the user of `url`. The cure is SQL that names who has to run it. */
export function describeMissingAccess (
  missing: readonly MissingAccess[],
  role: string,
  owner: string
): { tables: string, cure: string } {
  const to = identifier(role)
  const byUser = new Map<string, Set<string>>()
  const add = (user: string | null, statement: string): unknown =>
    byUser.set(user ?? owner, (byUser.get(user ?? owner) ?? new Set()).add(statement))
  for (const table of missing) {
    const { schema, privileges, sequences, otherOwner } = table
    if (table.isSchemaClosed) add(table.otherSchemaOwner, `grant usage on schema ${identifier(schema)} to ${to}`)
    if (privileges.length > 0) {
      add(otherOwner, `grant ${privileges.join(', ').toLowerCase()} on ${toQualifiedName(table)} to ${to}`)
    }
    for (const sequence of sequences) add(otherOwner, `grant usage on sequence ${sequence} to ${to}`)
  }
  const cures = [...byUser].map(([user, statements]) => `As ${identifier(user)}, run: ${[...statements].join('; ')}`)
  const closed = missing.filter(({ lacksPolicy }) => lacksPolicy).map(({ name }) => name)
  if (closed.length > 0) {
    cures.push(`Row security gives the role no policy on ${listSome(closed)}. Run migrate, which opens a table that ` +
      'has no policy at all, or write a policy for the role')
  }
  return { tables: listSome(missing.map(({ schema, name }) => `${schema}.${name}`)), cure: printable(cures.join('. ')) }
}
