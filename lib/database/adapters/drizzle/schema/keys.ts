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
 * The index that the policy uses, unless the table has it already. With the primary key in it, it is the target of
 * foreign keys too.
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
