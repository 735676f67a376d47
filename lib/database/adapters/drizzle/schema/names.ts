// Names the constraints and indexes of a tenantTable. Users' migrations hold these names, so the result for a given
// input must never change.
import { createHash } from 'node:crypto'
import { getTableName } from 'drizzle-orm'
import type { PgColumn } from 'drizzle-orm/pg-core'

const MAX_NAME_BYTES = 63

const toSnakeCase = (name: string): string => name.replace(/([a-z0-9])([A-Z])/g, '$1_$2').toLowerCase()

/** Gives the same name whether a column spells out `project_id` or leaves that to Drizzle's `casing` option. */
const getColumnName = (column: PgColumn): string => column.keyAsName ? toSnakeCase(column.name) : column.name

const listNameParts = ([tenant, ...others]: TenantKeyColumns): string[] =>
  [getTableName(tenant.table), ...others.map(getColumnName)]

/** The columns of a key or an index. They belong to one table, and the tenant column comes first. */
export type TenantKeyColumns = [PgColumn, ...PgColumn[]]

/**
 * Builds a name such as `users_email_key_0a1b2c3d`. The hash tells `a_b.c` from `a.b_c`, and keeps long names distinct
 * after they are truncated. The name has no capitals, because drizzle-kit's `casing` option rewrites, and so lengthens,
 * any column key that it finds in a name.
 */
export function buildConstraintName (
  kind: 'tenant' | 'key' | 'pk' | 'fk' | 'context',
  key: TenantKeyColumns,
  target?: TenantKeyColumns
): string {
  const parts = listNameParts(key)
  const hash = createHash('sha256')
    .update(JSON.stringify([parts, target === undefined ? [] : listNameParts(target)]))
    .digest('hex')
  const suffix = `_${kind}_${hash.slice(0, 8)}`
  return toSnakeCase(parts.join('_')).replace(/[^a-z0-9_]+/g, '_').slice(0, MAX_NAME_BYTES - suffix.length) + suffix
}
