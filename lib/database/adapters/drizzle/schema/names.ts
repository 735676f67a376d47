// Users' migrations hold these names, so what this file returns for a given input never changes.
import { createHash } from 'node:crypto'
import { getTableName } from 'drizzle-orm'
import type { PgColumn } from 'drizzle-orm/pg-core'

const MAX_NAME_BYTES = 63

const toSnakeCase = (name: string): string => name.replace(/([a-z0-9])([A-Z])/g, '$1_$2').toLowerCase()

/** The same whether a column spells out `project_id` or leaves that to Drizzle's `casing`. */
const getColumnName = (column: PgColumn): string => column.keyAsName ? toSnakeCase(column.name) : column.name

const listNameParts = ([tenant, ...others]: TenantKeyColumns): string[] => [getTableName(tenant.table), ...others.map(getColumnName)]

/** Columns of one table, the tenant's first. */
export type TenantKeyColumns = [PgColumn, ...PgColumn[]]

/**
 * Such as `users_email_key_0a1b2c3d`. The hash tells `a_b.c` from `a.b_c`, and long names from each other once they are
 * cut. The stem has no capitals because drizzle-kit's `casing` rewrites, and so lengthens, column keys that it finds in
 * a name.
 */
export function buildConstraintName (kind: 'tenant' | 'key' | 'pk' | 'fk' | 'context', key: TenantKeyColumns, target?: TenantKeyColumns): string {
  const parts = listNameParts(key)
  const hash = createHash('sha256')
    .update(JSON.stringify([parts, target === undefined ? [] : listNameParts(target)]))
    .digest('hex')
  const suffix = `_${kind}_${hash.slice(0, 8)}`
  return toSnakeCase(parts.join('_')).replace(/[^a-z0-9_]+/g, '_').slice(0, MAX_NAME_BYTES - suffix.length) + suffix
}
