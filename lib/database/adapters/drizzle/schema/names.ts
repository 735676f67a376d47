// Names the constraints and indexes of a tenantTable. Users' migrations hold these names, so the result for a given
// input must never change.
import { getTableName } from 'drizzle-orm'
import type { PgColumn } from 'drizzle-orm/pg-core'
import { hashConstraintName, toSnakeCase, type ConstraintKind } from '../../../sql/constraint-names.js'

/** Gives the same name whether a column spells out `project_id` or leaves that to Drizzle's `casing` option. */
const getColumnName = (column: PgColumn): string => column.keyAsName ? toSnakeCase(column.name) : column.name

const listNameParts = ([tenant, ...others]: TenantKeyColumns): string[] =>
  [getTableName(tenant.table), ...others.map(getColumnName)]

/** The columns of a key or an index. They belong to one table, and the tenant column comes first. */
export type TenantKeyColumns = [PgColumn, ...PgColumn[]]

/** Builds a name such as `users_email_key_0a1b2c3d`. */
export function buildConstraintName (kind: ConstraintKind, key: TenantKeyColumns, target?: TenantKeyColumns): string {
  return hashConstraintName(kind, listNameParts(key), target === undefined ? [] : listNameParts(target))
}
