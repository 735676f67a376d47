import { getTableColumns, getTableName, is } from 'drizzle-orm'
import { PgColumn, PgColumnBuilder, pgTable, text, type PgColumnBuilderBase, type PgTable } from 'drizzle-orm/pg-core'
import { option } from '../../../../shared/checks.js'
import { TenancyError } from '../../../../shared/errors.js'
import { quote } from '../../../../shared/text.js'
import { currentTenant, idTypeOf, type IdType } from './isolation.js'
import type { Key } from './names.js'
import type { ColumnBuilders } from './types.js'

/** Registered, since a schema in several packages may load this module more than once. */
const TENANT_KEY = Symbol.for('fastify-tenancy.tenant-key')
const SHARED_WRITES = Symbol.for('fastify-tenancy.shared-writes')

export interface TenantColumn {
  readonly key: string
  readonly type: IdType
  readonly builder: PgColumnBuilderBase
}

export const bad = (message: string): TenancyError => new TenancyError('BAD_OPTION', message)

/** Builders are mutable, and a schema often shares one among its tables. */
function copyOf (builder: PgColumnBuilder): PgColumnBuilder {
  return Object.assign(Object.create(Object.getPrototypeOf(builder)), builder, {
    config: { ...Reflect.get(builder, 'config') }
  })
}

const build = (table: string, key: string, builder: PgColumnBuilder): PgColumn =>
  pgTable(table, { [key]: copyOf(builder) })[key] as PgColumn

export function addedColumn (table: string, columns: ColumnBuilders): TenantColumn {
  for (const [key, builder] of Object.entries(columns)) {
    if (key === 'tenantId' || build(table, key, builder as PgColumnBuilder).name === 'tenant_id') {
      throw bad(
        `The table ${quote(table)} has a tenant column of its own. Remove it, or pass { column: ` +
          `${quote(key)} } to use it`
      )
    }
  }
  return { key: 'tenantId', type: 'text', builder: text('tenant_id').notNull().default(currentTenant('text')) }
}

export function existingColumn (table: string, columns: ColumnBuilders, chosen: unknown): TenantColumn {
  const key = option.oneOf(`The column option of the table ${quote(table)}`, chosen, Object.keys(columns))
  const { type, builder } = idColumn(table, key, columns, 'tenant')
  return { key, type, builder: builder.notNull().default(currentTenant(type)) }
}

/** A copy of a column that is to hold the id of the current tenant, or of a context. */
export function idColumn (
  table: string,
  key: string,
  columns: ColumnBuilders,
  what: string
): { type: IdType; builder: PgColumnBuilder } {
  const builder = columns[key] as PgColumnBuilder
  const column = build(table, key, builder)
  const type = idTypeOf(column)
  const subject = `The ${what} column ${quote(key)} of the table ${quote(table)}`
  if (type === undefined) {
    throw option.error(subject, 'of type text, varchar, integer, bigint or uuid', column.getSQLType())
  }
  if (column.hasDefault || column.generated !== undefined) {
    throw bad(`${subject} takes the current ${what}'s id. Remove its default or generated value`)
  }
  return { type, builder: copyOf(builder) }
}

export function markTenantColumn (table: PgTable, key: string, sharedWrites: boolean): void {
  Object.defineProperties(table, { [TENANT_KEY]: { value: key }, [SHARED_WRITES]: { value: sharedWrites } })
}

export const hasSharedWrites = (table: object): boolean => Reflect.get(table, SHARED_WRITES) === true

/** Puts the tenant column before the columns, unless it is among them: then it moves there. */
export function keyOf (subject: string, columns: unknown, cure: string): Key {
  if (!Array.isArray(columns) || !is(columns[0], PgColumn) || !columns.every((column) => is(column, PgColumn))) {
    throw bad(`${subject} must be one or more columns, such as table.email`)
  }
  const { table } = columns[0]
  if (columns.some((column) => column.table !== table)) throw bad(`${subject} must all belong to one table`)
  const tenant = getTableColumns(table)[Reflect.get(table, TENANT_KEY)]
  if (tenant === undefined) {
    throw bad(
      `${subject} belong to ${quote(getTableName(table))}, which is no tenantTable. ` +
        `Make it one, or use Drizzle's ${cure}`
    )
  }
  return [tenant, ...columns.filter((column) => column.name !== tenant.name)]
}
