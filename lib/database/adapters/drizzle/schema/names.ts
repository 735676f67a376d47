// Names the constraints and indexes of a tenantTable. Users' migrations hold these names, so the result for a given
// input must never change.
import { getTableColumns, getTableName } from 'drizzle-orm'
import type { PgColumn, PgTable } from 'drizzle-orm/pg-core'
import { hashConstraintName, toSnakeCase, type ConstraintKind } from '../../../sql/constraint-names.js'

/** A global symbol, since a schema that spans several packages may load this module more than once. */
const HAS_CASING = Symbol.for('fastify-tenancy.has-casing')

/** Records that Drizzle 1 has renamed the table's columns. Drizzle 0.45 does so only when it writes SQL. */
export function markCasing (table: PgTable): void {
  Object.defineProperty(table, HAS_CASING, { value: true })
}

/**
 * Gives the same name whether a column spells out `project_id` or leaves that to a `casing` option. It starts from the
 * column's key on both versions of Drizzle, whose casing splits a key such as `rawHTMLBody` in another way.
 */
function getColumnName ({ name, keyAsName, table }: PgColumn): string {
  if (!keyAsName) return name
  const columns = HAS_CASING in table ? Object.entries(getTableColumns(table)) : []
  return toSnakeCase(columns.find(([, column]) => column.name === name)?.[0] ?? name)
}

const listNameParts = ([tenant, ...others]: TenantKeyColumns): string[] =>
  [getTableName(tenant.table), ...others.map(getColumnName)]

/** The columns of a key or an index. They belong to one table, and the tenant column comes first. */
export type TenantKeyColumns = [PgColumn, ...PgColumn[]]

/** Builds a name such as `users_email_key_0a1b2c3d`. */
export function buildConstraintName (kind: ConstraintKind, key: TenantKeyColumns, target?: TenantKeyColumns): string {
  return hashConstraintName(kind, listNameParts(key), target === undefined ? [] : listNameParts(target))
}
