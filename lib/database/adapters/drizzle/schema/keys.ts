// Unique constraints, primary keys and indexes that start with the tenant column.
import { getTableColumns } from 'drizzle-orm'
import {
  index,
  primaryKey,
  unique,
  type ExtraConfigColumn,
  type PgColumn,
  type PgTableExtraConfigValue,
  type PrimaryKeyBuilder,
  type UniqueConstraintBuilder
} from 'drizzle-orm/pg-core'
import { buildConstraintName } from './names.js'
import { toTenantKey } from './tenant-column.js'

// The builders that were made here, so that buildTenantIndex can recognise them among a table's extras.
const primaryKeys = new WeakSet<object>()
const uniqueNames = new WeakMap<object, string>()

/** For `extra`: values that are unique within a tenant, and that another tenant may use too. */
export function tenantUnique (...columns: [PgColumn, ...PgColumn[]]): UniqueConstraintBuilder {
  const key = toTenantKey('The arguments of tenantUnique', columns, 'unique()')
  const name = buildConstraintName('key', key)
  const builder = unique(name).on(...key)
  uniqueNames.set(builder, name)
  return builder
}

/** For `extra`: a primary key of the tenant column and these, so that two tenants may use the same values. */
export function tenantPrimaryKey (...columns: [PgColumn, ...PgColumn[]]): PrimaryKeyBuilder {
  const key = toTenantKey('The arguments of tenantPrimaryKey', columns, 'primaryKey()')
  const builder = primaryKey({ name: buildConstraintName('pk', key), columns: key })
  primaryKeys.add(builder)
  return builder
}

/**
 * Builds the index on the tenant column that the policies use, unless the table already has it. If the table has an
 * inline primary key, the index is a unique constraint that includes that key, so tenantForeignKey can refer to it.
 */
export function buildTenantIndex (
  tenant: ExtraConfigColumn,
  extras: readonly PgTableExtraConfigValue[]
): PgTableExtraConfigValue[] {
  if (tenant.primary || extras.some((extra) => primaryKeys.has(extra))) return []
  const primary = Object.values(getTableColumns(tenant.table)).find((column) => column.primary)
  if (primary === undefined) return [index(buildConstraintName('tenant', [tenant])).on(tenant)]
  const builder = tenantUnique(primary)
  return extras.some((extra) => uniqueNames.get(extra) === uniqueNames.get(builder)) ? [] : [builder]
}
