// The SQL that gives a tenant role the tables and sequences in a tenant's own schema or database.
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

export function buildExistingGrants (role: string, schemas: readonly string[]): string[] {
  const inSchemas = `in schema ${schemas.map(identifier).join(', ')} to ${identifier(role)}`
  return [
    `grant ${TABLE_PRIVILEGES} on all tables ${inSchemas}`,
    `grant ${SEQUENCE_PRIVILEGES} on all sequences ${inSchemas}`
  ]
}

/**
 * An expression that says whether the default grants are in place. It reads one table and has no further subquery,
 * because it is planned for each tenant that is migrated, and a larger query takes as long as a small migration.
 */
export function buildHasDefaultGrantsSql (schemaOidSql: string, role: string): string {
  const owner = 'to_regrole(quote_ident(current_user))'
  return `exists (
    select from pg_default_acl where defaclrole = ${owner} and defaclnamespace = ${schemaOidSql} and defaclobjtype = 'r'
      and defaclacl @> makeaclitem(to_regrole(${literal(identifier(role))}), ${owner}, 'SELECT', false))`
}
