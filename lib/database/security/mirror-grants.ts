// The shared role of schema tenants is the one that migrations, operators and older releases grant to and revoke from.
// A tenant's own role cannot be a member of it, because it would inherit every tenant's schema. So the shared role's
// privileges and policies are copied, within some schemas only, to another role: its mirror.
import type { ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'

export interface Mirror {
  /** `null` to take everything away from `target`. */
  readonly source: string | null
  readonly target: string
  readonly schemas: readonly string[]
  /** Whether to copy the privileges on the database too. */
  readonly withDatabase?: boolean
}

/** A statement that would make the mirror more like its source. */
export interface Difference {
  readonly statement: string
  /** Set for a table, which has to be locked first. It is quoted. */
  readonly table: string | null
  /** Set if the current user may not run the statement: the role that may. */
  readonly otherOwner: string | null
}

/** `$1` is the source and `$2` the target, both quoted. Revokes come first, because they also affect columns. */
const DIFFERENCES_SQL = `
  with schemas as (
    select oid, quote_ident(nspname) as name, nspacl, nspowner
    from pg_namespace where nspname = any ($3::text[]::name[])
  ), members as materialized (
    select s.name as schema, classid, objid
    from schemas s join pg_depend on refclassid = 'pg_namespace'::regclass and refobjid = s.oid
  ), relations as materialized (
    select c.oid, format('%s.%I', schema, relname) as name, relkind, relacl, relowner
    from members, lateral (select * from pg_class where oid = objid offset 0) c where classid = 'pg_class'::regclass
  ), objects (prefix, columns, name, "table", acl, owner, "isGrantable") as (
    select '', '', 'schema ' || name, null, nspacl, nspowner, has_schema_privilege(oid, 'USAGE WITH GRANT OPTION')
    from schemas
    union all
    select '', '', format('database %I', datname), null, datacl, datdba, false
    from pg_database where $4 and datname = current_database()
    union all
    select '', '', case relkind when 'S' then 'sequence ' else 'table ' end || name,
      case when relkind in ('r', 'p') then name end, relacl, relowner,
      has_table_privilege(oid, 'SELECT WITH GRANT OPTION')
    from relations
    union all
    select '', format(' (%I)', attname), 'table ' || name, null, attacl, relowner, false
    from relations r, lateral (
      select * from pg_attribute where attrelid = r.oid and attacl is not null and not attisdropped offset 0) a
    union all
    select '', '', format('routine %s.%I(%s)', schema, proname, oidvectortypes(proargtypes)), null, proacl, proowner,
      false
    from members, lateral (select * from pg_proc where oid = objid and proacl is not null offset 0) p
    where classid = 'pg_proc'::regclass
    union all
    select '', '', format('type %s.%I', schema, typname), null, typacl, typowner, false
    from members, lateral (select * from pg_type where oid = objid and typacl is not null offset 0) t
    where classid = 'pg_type'::regclass
    union all
    select format('alter default privileges for role %s in schema %s ', defaclrole::regrole, schema), '',
      case defaclobjtype when 'r' then 'tables' when 'S' then 'sequences' when 'f' then 'functions' else 'types' end,
      null, defaclacl, defaclrole, false
    from members, lateral (select * from pg_default_acl where oid = objid offset 0) d
    where classid = 'pg_default_acl'::regclass
    union all
    -- The source's default privileges for the whole database are copied for each tenant's schema alone.
    select format('alter default privileges for role %s in schema %s ', defaclrole::regrole, name), '',
      case defaclobjtype when 'r' then 'tables' when 'S' then 'sequences' when 'f' then 'functions' else 'types' end,
      null, array[makeaclitem(grantee, grantor, privilege_type, false)], defaclrole, false
    from schemas, pg_default_acl, aclexplode(defaclacl)
    where not $4 and defaclrole = to_regrole(quote_ident(current_user)) and defaclnamespace = 0
      and defaclobjtype in ('r', 'S', 'f', 'T') and grantee = to_regrole($1)
  ), privileges as (
    select prefix, name, "table", owner, "isGrantable", privilege_type || columns as privilege,
      bool_or(grantee is not distinct from to_regrole($1)) as "isWanted"
    from objects, aclexplode(acl) where grantee in (to_regrole($1), to_regrole($2))
    group by 1, 2, 3, 4, 5, 6 having count(distinct grantee) = 1
  )
  select "isWanted", "table",
    format(
      case when "isWanted" then '%sgrant %s on %s to %s' else '%srevoke %s on %s from %s' end,
      prefix, string_agg(privilege, ', '), name, $2::text
    ) as statement,
    case when not ("isGrantable" or pg_has_role(owner, 'USAGE')) then owner::regrole::text end as "otherOwner"
  from privileges group by "isWanted", prefix, name, "table", owner, "isGrantable"
  union all
  select true, null,
    format('alter policy %I on %s to %s', polname, name, array_to_string(roles::regrole[], ', ')),
    case when not pg_has_role(relowner, 'USAGE') then relowner::regrole::text end
  from relations r, lateral (
    select polname, case when to_regrole($2) = any (polroles) then array_remove(polroles, to_regrole($2)::oid)
      else polroles || to_regrole($2)::oid end as roles
    from pg_policy
    where polrelid = r.oid and coalesce(to_regrole($1) = any (polroles), false) <> (to_regrole($2) = any (polroles))
    offset 0
  ) p where roles <> '{}'
  order by 1, 3`

/** The target must exist. */
export async function findDifferences (sql: ISql, mirror: Mirror): Promise<Difference[]> {
  const { source, target, schemas, withDatabase = false } = mirror
  const parameters = [source && identifier(source), identifier(target), [...schemas], withDatabase]
  return [...await sql.unsafe<Difference[]>(DIFFERENCES_SQL, parameters, { prepare: false })]
}

export const isOurs = ({ otherOwner }: Difference): boolean => otherOwner === null

/**
 * Makes the changes that the current user may, and resolves to whether there were any. It must run in a transaction.
 * `lockSql` is sent before them.
 */
export async function syncMirror (sql: ISql, mirror: Mirror, lockSql?: string): Promise<boolean> {
  const changes = (await findDifferences(sql, mirror)).filter(isOurs)
  if (changes.length === 0) return false
  // GRANT takes no lock, so it and a migration that alters the table could fail each other.
  const tables = [...new Set(changes.flatMap(({ table }) => table ?? []))]
  const locks = tables.map((table) => `lock table only ${table} in share update exclusive mode`)
  const statements = changes.map(({ statement }) => statement)
  await sql.unsafe([...lockSql === undefined ? [] : [...locks, lockSql], ...statements].join(';\n'))
  // A revoke on a table has also taken the privileges on its columns, which the source may have.
  if (statements.some((text) => text.startsWith('revoke'))) {
    const rest = (await findDifferences(sql, mirror)).filter(isOurs).map(({ statement }) => statement)
    if (rest.length > 0) await sql.unsafe(rest.join(';\n'))
  }
  return true
}
