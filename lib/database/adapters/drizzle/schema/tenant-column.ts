// Adds or adopts the column that holds the tenant's id in a tenantTable, and finds that column again for keys.
import { getTableColumns, getTableName, is } from 'drizzle-orm'
import { PgColumn, PgColumnBuilder, pgTable, text, type PgTable } from 'drizzle-orm/pg-core'
import { option } from '../../../../shared/checks.js'
import { badOption } from '../../../../shared/errors.js'
import { quote } from '../../../../shared/text.js'
import { cloneColumnBuilder, getSqlType } from './drizzle-internals.js'
import { buildCurrentTenantSql, getIdType, type IdType } from './isolation.js'
import type { TenantKeyColumns } from './names.js'
import type { AnyColumnBuilder, ColumnBuilders } from './types.js'

/** Global symbols, since a schema that spans several packages may load this module more than once. */
const TENANT_KEY = Symbol.for('fastify-tenancy.tenant-key')
const SHARED_WRITES = Symbol.for('fastify-tenancy.shared-writes')

export interface TenantColumn {
  /** The column's key in the table's definition. */
  readonly key: string
  readonly type: IdType
  readonly builder: AnyColumnBuilder
}

/** Builds the column in a throwaway table, to learn its name, type and default. */
const buildColumn = (table: string, key: string, builder: PgColumnBuilder): PgColumn =>
  pgTable(table, { [key]: cloneColumnBuilder(builder) })[key] as PgColumn

/** The `tenantId` column that is added to a table without the `column` option. */
export function createTenantColumn (table: string, columns: ColumnBuilders): TenantColumn {
  for (const [key, builder] of Object.entries(columns)) {
    if (key === 'tenantId' || buildColumn(table, key, builder as PgColumnBuilder).name === 'tenant_id') {
      throw badOption(
        `The table ${quote(table)} has a tenant column of its own. ` +
          `Remove it, or pass { column: ${quote(key)} } to use it`
      )
    }
  }
  return { key: 'tenantId', type: 'text', builder: text('tenant_id').notNull().default(buildCurrentTenantSql('text')) }
}

/** Makes the column that the `column` option names into the tenant column. */
export function adoptTenantColumn (table: string, columns: ColumnBuilders, chosen: unknown): TenantColumn {
  const key = option.oneOf(`The column option of the table ${quote(table)}`, chosen, Object.keys(columns))
  const { type, builder } = cloneIdColumn(table, key, columns, 'tenant')
  return { key, type, builder: builder.notNull().default(buildCurrentTenantSql(type)) }
}

/** Checks that a column can hold an id, and copies its builder. `idName` is "tenant" or the name of a context. */
export function cloneIdColumn (
  table: string,
  key: string,
  columns: ColumnBuilders,
  idName: string
): { type: IdType; builder: PgColumnBuilder } {
  const builder = columns[key] as PgColumnBuilder
  const column = buildColumn(table, key, builder)
  const type = getIdType(column)
  const subject = `The ${idName} column ${quote(key)} of the table ${quote(table)}`
  if (type === undefined) {
    throw option.error(subject, 'of type text, varchar, integer, bigint or uuid', getSqlType(column))
  }
  if (column.hasDefault || column.generated !== undefined) {
    throw badOption(`${subject} takes the current ${idName}'s id. Remove its default or generated value`)
  }
  return { type, builder: cloneColumnBuilder(builder) }
}

/** Records on the table what `toTenantKey` and `hasSharedWrites` need to know. */
export function markTenantColumn (table: PgTable, key: string, sharedWrites: boolean): void {
  Object.defineProperties(table, { [TENANT_KEY]: { value: key }, [SHARED_WRITES]: { value: sharedWrites } })
}

export const hasSharedWrites = (table: object): boolean => Reflect.get(table, SHARED_WRITES) === true

/**
 * Validates the columns of a key, and returns them with the tenant column first, whether or not it was among them.
 * `alternative` is the Drizzle function that the error suggests for a table that is not a tenantTable.
 */
export function toTenantKey (subject: string, columns: unknown, alternative: string): TenantKeyColumns {
  if (!Array.isArray(columns) || !is(columns[0], PgColumn) || !columns.every((column) => is(column, PgColumn))) {
    throw badOption(`${subject} must be one or more columns, such as table.email`)
  }
  const { table } = columns[0]
  if (columns.some((column) => column.table !== table)) {
    throw badOption(`${subject} must all belong to one table`)
  }
  const tenant = getTableColumns(table)[Reflect.get(table, TENANT_KEY)]
  if (tenant === undefined) {
    throw badOption(
      `${subject} belong to ${quote(getTableName(table))}, which is no tenantTable. ` +
        `Make it one, or use Drizzle's ${alternative}`
    )
  }
  return [tenant, ...columns.filter((column) => column.name !== tenant.name)]
}
