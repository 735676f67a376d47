// The columns, policies and indexes for the `contexts` option of tenantTable.
// Users' migrations hold the SQL that is generated here, so it must never change.
import { is } from 'drizzle-orm'
import {
  index,
  IndexBuilder,
  type ExtraConfigColumn,
  type PgTable,
  type PgTableExtraConfigValue
} from 'drizzle-orm/pg-core'
import { isObject, option } from '../../../../shared/checks.js'
import { badOption } from '../../../../shared/errors.js'
import { parseContextName } from '../../../../shared/postgres/session-settings.js'
import { quote } from '../../../../shared/text.js'
import { buildCurrentContextId, defineContextPolicy } from '../../../sql/tenant-policies.js'
import { getIndexConfig } from './drizzle-internals.js'
import { toDefaultSql, toPolicy, type IdType } from './isolation.js'
import { buildConstraintName } from './names.js'
import { cloneIdColumn } from './tenant-column.js'
import type { AnyColumnBuilder, ColumnBuilders } from './types.js'

/** A global symbol, since a schema that spans several packages may load this module more than once. */
const CONTEXTS = Symbol.for('fastify-tenancy.contexts')

/** A column that holds the id of a context, such as the current project. */
export interface ContextColumn {
  /** The context's name. */
  readonly name: string
  /** The column's key in the table's definition. */
  readonly key: string
  readonly type: IdType
  readonly isRequired: boolean
  readonly builder: AnyColumnBuilder
}

/** Validates the `contexts` option, and makes each column that it names default to the context's current id. */
export function buildContextColumns (
  table: string,
  columns: ColumnBuilders,
  tenantKey: string,
  contexts: unknown
): ContextColumn[] {
  if (!isObject(contexts)) {
    throw option.error(`contexts of the table ${quote(table)}`, "an object such as { project: 'projectId' }", contexts)
  }
  const unusedKeys = new Set(Object.keys(columns).filter((key) => key !== tenantKey))
  return Object.entries(contexts).map(([name, given]) => {
    const contextName = parseContextName(`A key of contexts of the table ${quote(table)}`, name)
    const subject = `contexts.${contextName} of the table ${quote(table)}`
    const entry = isObject(given) ? given : { column: given }
    option.keys(subject, entry, ['column', 'required'])
    if (unusedKeys.size === 0) throw badOption(`${subject} needs a column of its own`)
    const key = option.oneOf(`The column of ${subject}`, entry.column, [...unusedKeys])
    unusedKeys.delete(key)
    const { type, builder } = cloneIdColumn(table, key, columns, name)
    return {
      name,
      key,
      type,
      isRequired: option.oneOf(`required of ${subject}`, entry.required ?? false, [true, false]),
      builder: builder.default(toDefaultSql(buildCurrentContextId(name, type)))
    }
  })
}

/** Builds a context's policy. A required context also gets an index for that policy, unless `extras` has one. */
export function buildContextExtras (
  context: ContextColumn,
  tenant: ExtraConfigColumn,
  column: ExtraConfigColumn,
  extras: readonly PgTableExtraConfigValue[]
): PgTableExtraConfigValue[] {
  const policy = toPolicy(defineContextPolicy(context), column)
  return context.isRequired && !extras.some((extra) => isIndexStartingWith(extra, [tenant, column]))
    ? [policy, index(buildConstraintName('context', [tenant, column])).on(tenant, column)]
    : [policy]
}

function isIndexStartingWith (extra: PgTableExtraConfigValue, columns: readonly ExtraConfigColumn[]): boolean {
  if (!is(extra, IndexBuilder)) return false
  const config = getIndexConfig(extra)
  // A partial index does not serve every query.
  if (config === undefined || config.where !== undefined) return false
  return columns.every(({ name }, position) => config.columns[position]?.name === name)
}

/** Records the contexts on the table, for `getTableContexts` to read. */
export function markContexts (table: PgTable, contexts: readonly ContextColumn[]): void {
  Object.defineProperty(table, CONTEXTS, { value: contexts.map(({ name, isRequired }) => ({ name, isRequired })) })
}

export function getTableContexts (table: PgTable): ReadonlyArray<Pick<ContextColumn, 'name' | 'isRequired'>> {
  return Reflect.get(table, CONTEXTS) ?? []
}
