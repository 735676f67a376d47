import { is } from 'drizzle-orm'
import {
  PgColumnBuilder,
  type ExtraConfigColumn,
  type PgTable,
  type PgTableExtraConfigValue
} from 'drizzle-orm/pg-core'
import { getPgColumnBuilders, type PgColumnsBuilders } from 'drizzle-orm/pg-core/columns/all'
import { isObject, option } from '../../../../shared/checks.js'
import { badOption } from '../../../../shared/errors.js'
import { quote } from '../../../../shared/text.js'
import { IS_DRIZZLE_1 } from '../version.js'
import { buildContextColumns, buildContextExtras, markContexts } from './contexts.js'
import { getTableFunction, type Casing } from './drizzle-internals.js'
import { buildPolicies, type SharingLevel } from './isolation.js'
import { buildTenantIndex } from './keys.js'
import { markCasing } from './names.js'
import { adoptTenantColumn, createTenantColumn, markTenantColumn } from './tenant-column.js'
import type { ColumnBuilders, TenantTable, TenantTableOptions } from './types.js'

/**
 * `pgTable` plus a `tenantId` column that fills itself in, an index on it, and policies that show each tenant its own
 * rows. An inline `.unique()` or `.references()` still spans all tenants: use `tenantUnique` and `tenantForeignKey` in
 * `extra`.
 */
export function tenantTable<
  TName extends string,
  TColumns extends ColumnBuilders,
  TKey extends (keyof TColumns & string) | undefined = undefined,
  TContextKey extends keyof TColumns & string = never
> (
  name: TName,
  columns: TColumns | ((types: PgColumnsBuilders) => TColumns),
  options?: TenantTableOptions<TName, TColumns, TKey, TContextKey>
): TenantTable<TName, TColumns, TKey, TContextKey>
export function tenantTable (name: string, columns: unknown, options: unknown = {}): PgTable {
  if (typeof name !== 'string' || name === '') throw option.error('The name of a tenantTable', 'text', name)
  const { column, extra, sharing, sharedWrites, casing, contexts = {} } = checkOptions(name, options)
  const builders = checkColumns(name, typeof columns === 'function' ? columns(getPgColumnBuilders()) : columns)
  const { key, type, builder } =
    column === undefined ? createTenantColumn(name, builders) : adoptTenantColumn(name, builders, column)
  const contextColumns = buildContextColumns(name, builders, key, contexts)
  const contextBuilders = Object.fromEntries(contextColumns.map((context) => [context.key, context.builder]))

  const table = getTableFunction(casing)(name, { ...builders, ...contextBuilders, [key]: builder }, (self) => {
    const tenant = self[key] as ExtraConfigColumn
    const extras = extra === undefined ? [] : toExtrasList(name, extra(self))
    return [
      ...buildTenantIndex(tenant, extras),
      ...buildPolicies(tenant, type, toSharingLevel(sharing, sharedWrites)),
      ...contextColumns.flatMap((context) =>
        buildContextExtras(context, tenant, self[context.key] as ExtraConfigColumn, extras)),
      ...extras
    ]
  })
  markTenantColumn(table, key, sharedWrites === true)
  markContexts(table, contextColumns)
  if (casing !== undefined) markCasing(table)
  table.enableRLS()
  return table
}

function toSharingLevel (sharing: unknown, sharedWrites: unknown): SharingLevel {
  if (sharedWrites === true) return 'writes'
  return sharing === true ? 'reads' : 'none'
}

function checkOptions (
  table: string,
  options: unknown
): Record<string, unknown> & { extra?: (self: object) => unknown, casing?: Casing } {
  const subject = `The third argument of the tenantTable ${quote(table)}`
  if (!isObject(options)) {
    throw option.error(subject, 'an object such as { extra: (table) => [index().on(table.name)] }', options)
  }
  option.keys(subject, options, ['column', 'extra', 'sharing', 'sharedWrites', 'contexts', 'casing'])
  for (const key of ['sharing', 'sharedWrites']) {
    option.oneOf(`${key} of the table ${quote(table)}`, options[key] ?? false, [true, false])
  }
  if (options.sharedWrites === true && options.sharing !== true) {
    throw badOption(`The table ${quote(table)} has sharedWrites without sharing. Add sharing: true`)
  }
  if (options.casing !== undefined) checkCasing(table, options.casing)
  option.optionalFunction(`extra of the table ${quote(table)}`, options.extra)
  return options
}

function checkCasing (table: string, casing: unknown): void {
  option.oneOf(`casing of the table ${quote(table)}`, casing, ['snake_case', 'camelCase'])
  if (IS_DRIZZLE_1) return
  throw badOption(
    `The option casing of the table ${quote(table)} is for drizzle-orm 1, and the app has drizzle-orm 0.45. ` +
      "Pass casing to the database plugin and in drizzle-kit's config instead"
  )
}

function checkColumns (table: string, columns: unknown): ColumnBuilders {
  if (!isObject(columns)) {
    throw option.error(`The columns of the table ${quote(table)}`, 'an object such as { body: text() }', columns)
  }
  for (const [key, builder] of Object.entries(columns)) {
    if (!is(builder, PgColumnBuilder)) {
      throw option.error(
        `${quote(key)} of the table ${quote(table)}`,
        'a column of drizzle-orm/pg-core, such as text()',
        builder
      )
    }
  }
  return columns as ColumnBuilders
}

/** Like Drizzle, accepts an array from `extra`, or the object that older versions of Drizzle asked for. */
function toExtrasList (table: string, extras: unknown): PgTableExtraConfigValue[] {
  if (Array.isArray(extras)) return extras.flat()
  if (isObject(extras) && Object.getPrototypeOf(extras) === Object.prototype) {
    return Object.values(extras) as PgTableExtraConfigValue[]
  }
  throw option.error(
    `What extra of the table ${quote(table)} returns`,
    'an array of indexes, constraints and policies',
    extras
  )
}
