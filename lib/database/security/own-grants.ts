// The SQL that gives a tenant role the tables and sequences in a tenant's own schema or database.
import type { ISql } from 'postgres'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { WRITE_PRIVILEGES } from './common-grants.js'

const TABLE_PRIVILEGES = WRITE_PRIVILEGES.join(', ')
const SEQUENCE_PRIVILEGES = 'usage, select, update'

/** Default privileges cover every table that a later migration creates. Without `schema`, they cover the database. */
export function buildDefaultGrants (role: string, schema?: string): string[] {
  const alter = `alter default privileges${schema === undefined ? '' : ` in schema ${identifier(schema)}`}`
  return [
    `${alter} grant ${TABLE_PRIVILEGES} on tables to ${identifier(role)}`,
    `${alter} grant ${SEQUENCE_PRIVILEGES} on sequences to ${identifier(role)}`
  ]
}

/** Leaves out what the current user may not grant, because that would fail the whole statement. */
export async function buildExistingGrants (sql: ISql, role: string, schemas: readonly string[]): Promise<string[]> {
  const groups = await sql<Array<{ isSequence: boolean, names: string }>>`
    select relkind = 'S' as "isSequence", string_agg(format('%I.%I', nspname, relname), ', ') as names
    from pg_namespace n
    join pg_depend d on refclassid = 'pg_namespace'::regclass and refobjid = n.oid and classid = 'pg_class'::regclass
    join pg_class c on c.oid = objid
    where nspname = any (${[...schemas]}::text[]::name[]) and relkind in ('r', 'p', 'f', 'v', 'm', 'S')
      and has_table_privilege(c.oid, 'SELECT WITH GRANT OPTION')
    group by 1`
  return groups.map(({ isSequence, names }) => isSequence
    ? `grant ${SEQUENCE_PRIVILEGES} on sequence ${names} to ${identifier(role)}`
    : `grant ${TABLE_PRIVILEGES} on ${names} to ${identifier(role)}`)
}

/**
 * An expression that says whether the default grants are in place. It reads one table and has no further subquery,
 * because it is planned for each tenant that is migrated, and a larger query takes as long as a small migration.
 */
export function buildHasDefaultGrantsSql (schemaOidSql: string, role: string): string {
  return `exists (select from pg_default_acl where defaclnamespace = ${schemaOidSql} and ${buildIsDefaultGrant(role)})`
}

export async function listSchemasWithDefaultGrants (sql: ISql, role: string): Promise<string[]> {
  const rows = await sql.unsafe<Array<{ name: string }>>(`
    select nspname::text as name from pg_default_acl join pg_namespace n on n.oid = defaclnamespace
    where ${buildIsDefaultGrant(role)}`)
  return rows.map(({ name }) => name)
}

/** A condition on a row of `pg_default_acl`. */
function buildIsDefaultGrant (role: string): string {
  const owner = 'to_regrole(quote_ident(current_user))'
  return `defaclrole = ${owner} and defaclobjtype = 'r'
    and defaclacl @> makeaclitem(to_regrole(${literal(identifier(role))}), ${owner}, 'SELECT', false)`
}
