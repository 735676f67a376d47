// Only the owner of a materialized view may refresh it, and a tenant role owns nothing. So a tenant's REFRESH runs as
// the owner role, if the view is the tenant's own. Postgres runs the view's query as the view's owner in any case.
import type { ISql, PendingQuery, Row } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import type { Statement } from '../sql/statements.js'
import { Cursor, readName } from '../sql/words.js'
import type { Binding } from './bindings.js'
import type { BlockedRelations } from './blocked-relations.js'
import { buildSettingsQuery, buildTextQuery } from './queries.js'

export interface Refresh {
  /** Quoted, and with a schema if the statement names one. */
  readonly view: string
  /** The statement, written again from its parts, so that it names exactly that view. */
  readonly sql: string
}

/** A null value resets the role. If no row matches, the role stays, and Postgres refuses the REFRESH as usual. */
const TAKE_OWNER_ROLE = `
  select pg_catalog.set_config('role', null, true)
  from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = c.relnamespace
  where c.oid = pg_catalog.to_regclass($1) and c.relkind = 'm' and n.nspname = coalesce($2, n.nspname)
    and pg_catalog.has_table_privilege(c.oid, 'UPDATE')`

/** Returns `undefined` for any other statement. */
export function parseRefresh ({ tokens }: Statement): Refresh | undefined {
  const cursor = new Cursor(tokens)
  const command = cursor.take('refresh materialized view concurrently', 'refresh materialized view')
  if (command === undefined) return undefined
  const names = [readName(tokens[cursor.at++])]
  if (cursor.take('.')) names.push(readName(tokens[cursor.at++]))
  const option = cursor.take('with data', 'with no data') ?? ''
  if (cursor.at !== tokens.length || !names.every((name) => name !== undefined)) return undefined
  const view = names.map(identifier).join('.')
  return { view, sql: `${command} ${view} ${option}` }
}

/**
 * Returns the queries that take the place of the statement, or `undefined` if it can be sent as it is. A view is the
 * tenant's own if it is in the tenant's schema or database, and is not a read-only shared table.
 */
export function buildRefreshQueries (
  sql: ISql,
  { location, enterParams: [role] }: Binding,
  refresh: Refresh
): [before: PendingQuery<Row[]>, refresh: PendingQuery<Row[]>, after: PendingQuery<Row[]>] | undefined {
  if (location === null || location.isolation === 'row' || typeof role !== 'string') return undefined
  const ownSchema = location.database === null ? location.schema : null
  return [
    buildTextQuery(sql, TAKE_OWNER_ROLE, [refresh.view, ownSchema]),
    buildTextQuery(sql, refresh.sql, []),
    buildSettingsQuery(sql, [['role', role]])
  ]
}

/** The view's query ignores policies, so it must not use a table that has them and that other tenants share. */
export function listRelationsBlockedInRefresh ({ location }: Binding): BlockedRelations[] {
  if (location?.isolation !== 'schema') return []
  const ownSchema = `pg_catalog.to_regnamespace(${literal(identifier(location.schema))})`
  const message = 'A tenant may not refresh a view in a transaction that uses a shared table with row security, ' +
    "because the view could get other tenants' rows. Use a plain view with security_invoker"
  return [{
    oidsSql: `select oid from pg_catalog.pg_class where relrowsecurity and relnamespace <> ${ownSchema}`,
    error: new TenancyError('UNSAFE_STATEMENT', message)
  }]
}
