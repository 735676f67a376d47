// Reads from the catalogues which role is a schema's own.
import type { ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { ServerInfo } from '../pool/server.js'
import { OWN_ROLE_COMMENT, OWN_ROLE_PREFIX } from '../sql/own-access.js'
import { OPEN_POLICY } from '../sql/system-tables.js'
import { buildHasDefaultGrantsSql } from './own-grants.js'
import { toSetPrivilege } from './role-membership.js'

export interface SchemaRoles {
  /** The start of the name of a role that is made for this database. */
  readonly prefix: string
  /** The comment on a role that is claimed for this schema. */
  readonly comment: string
  readonly own: string | null
  /** Roles that were made for another schema, of which this one is a copy. */
  readonly foreign: readonly string[]
  /** Whether the shared role has been given the schema. */
  readonly isGranted: boolean
  /** An older release rewrites that policy for the shared role alone, which would hide the rows from any other. */
  readonly hasOpenPolicy: boolean
}

/**
 * A restored copy has grants to the original's role. So a role is the schema's own only if it was made in this
 * database, and either for this schema or for none other that has it. The common role counts as foreign too, since
 * the schema may have been a common one before it was adopted.
 */
export async function readSchemaRoles (
  sql: ISql,
  info: ServerInfo,
  schema: string,
  { shared, common }: { shared: string, common: string }
): Promise<SchemaRoles | undefined> {
  const [roles] = await sql<SchemaRoles[]>`
    select prefix, comment, own, array_remove(names, own) as foreign,
      ${sql.unsafe(buildHasDefaultGrantsSql('n.oid', shared))} as "isGranted",
      exists (
        select from pg_catalog.pg_depend
        where refclassid = 'pg_catalog.pg_namespace'::regclass and refobjid = n.oid
          and (select true from pg_catalog.pg_policy where polrelid = objid and polname = ${OPEN_POLICY})
      ) as "hasOpenPolicy"
    from pg_catalog.pg_namespace n, pg_catalog.pg_database d,
      concat(${OWN_ROLE_PREFIX}::text, d.oid, '_') as prefix, concat(${OWN_ROLE_COMMENT}::text, n.oid) as comment,
      lateral (
        select coalesce(array_agg(distinct name), '{}') as names, min(name) filter (where
          starts_with(name, prefix)
          and pg_catalog.pg_has_role(grantee, pg_catalog.to_regrole(${identifier(common)}), 'USAGE')
          and pg_catalog.pg_has_role(grantee, ${toSetPrivilege(info)})
          and (pg_catalog.shobj_description(grantee, 'pg_authid') = comment or not exists (
            select from pg_catalog.pg_shdepend
            where refclassid = 'pg_catalog.pg_authid'::regclass and refobjid = grantee
              and classid::int8 = 'pg_catalog.pg_namespace'::regclass::int8
              and dbid = d.oid and objid <> n.oid offset 0))
        ) as own
        from aclexplode(nspacl), cast(pg_catalog.pg_get_userbyid(grantee) as text) as name
        where starts_with(name, ${OWN_ROLE_PREFIX}) or name = ${common}
      ) as granted
    where nspname = ${schema} and datname = pg_catalog.current_database()`
  return roles
}

/**
 * Says why a tenant must not leave the shared role, if that role owns objects that the tenant may be using, or is meant
 * to. Ownership cannot be copied to another role.
 */
export async function describeOwnership (sql: ISql, schema: string, shared: string): Promise<string | undefined> {
  const [found] = await sql<Array<{ what: string | null }>>`
    select case
      when pg_catalog.has_schema_privilege(shared, n.oid, 'CREATE') then 'may create objects in its schema'
      when exists (
        select from pg_catalog.pg_depend
        where refclassid = 'pg_catalog.pg_namespace'::regclass and refobjid = n.oid
          and (select relowner from pg_catalog.pg_class where oid = objid) = shared
      ) then 'owns tables in its schema'
      when exists (select from pg_catalog.pg_largeobject_metadata where lomowner = shared) then 'owns large objects'
      end as what
    from pg_catalog.pg_namespace n, pg_catalog.to_regrole(${identifier(shared)}) as shared where nspname = ${schema}`
  if (found?.what == null) return undefined
  return `The role ${quote(shared)} ${found.what}, which another role could not use. ` +
    'Set role.schema to its name, or do without them'
}

/** Leaves out spare roles, and a role whose schema exists, because that may be just about to get its grants. */
export async function listUnusedRoles (sql: ISql, common: string): Promise<string[]> {
  const unused = await sql<Array<{ name: string }>>`
    select name from (
      select member, pg_catalog.pg_get_userbyid(member)::text as name
      from pg_catalog.pg_auth_members join pg_catalog.pg_shdescription on objoid = member
      where roleid = pg_catalog.to_regrole(${identifier(common)}) and starts_with(description, ${OWN_ROLE_COMMENT})
        and description not in (select ${OWN_ROLE_COMMENT}::text || oid from pg_catalog.pg_namespace) offset 0
    ) as roles, pg_catalog.pg_database d
    where datname = pg_catalog.current_database() and starts_with(name, ${OWN_ROLE_PREFIX} || d.oid || '_')
      and not exists (
        select from pg_catalog.pg_shdepend
        where refclassid = 'pg_catalog.pg_authid'::regclass and refobjid = member offset 0)`
  return unused.map(({ name }) => name)
}
