// Users' migrations hold this SQL, so it never changes.
import { is, sql, type SQL } from 'drizzle-orm'
import {
  index,
  IndexBuilder,
  pgPolicy,
  type ExtraConfigColumn,
  type PgColumnBuilderBase,
  type PgTable,
  type PgTableExtraConfigValue
} from 'drizzle-orm/pg-core'
import { isObject, option } from '../../../../shared/checks.js'
import {
  contextPolicy,
  contextSetting,
  NO_CONTEXT_MARK,
  parseContextName
} from '../../../../shared/postgres/session-settings.js'
import { quote } from '../../../../shared/text.js'
import { toColumnSql, type IdType } from './isolation.js'
import { buildConstraintName } from './names.js'
import { createOptionError, cloneIdColumn } from './tenant-column.js'
import type { ColumnBuilders } from './types.js'

/** Registered, since a schema in several packages may load this module more than once. */
const CONTEXTS = Symbol.for('fastify-tenancy.contexts')

export interface ContextColumn {
  readonly name: string
  readonly key: string
  readonly type: IdType
  readonly isRequired: boolean
  readonly builder: PgColumnBuilderBase
}

const buildSettingSql = (name: string): string => `nullif(current_setting('${contextSetting(name)}', true), '')`
const cast = (text: string, type: IdType): SQL => sql.raw(type === 'text' ? text : `${text}::${type}`)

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
    const subject =
      `contexts.${parseContextName(`A key of contexts of the table ${quote(table)}`, name)} of the table ` +
      `${quote(table)}`
    const entry = isObject(given) ? given : { column: given }
    option.keys(subject, entry, ['column', 'required'])
    if (unusedKeys.size === 0) throw createOptionError(`${subject} needs a column of its own`)
    const key = option.oneOf(`The column of ${subject}`, entry.column, [...unusedKeys])
    unusedKeys.delete(key)
    const { type, builder } = cloneIdColumn(table, key, columns, name)
    return {
      name,
      key,
      type,
      isRequired: option.oneOf(`required of ${subject}`, entry.required ?? false, [true, false]),
      builder: builder.default(cast(buildSettingSql(name), type))
    }
  })
}

/** The policy of one context, and where it is required, the index that the policy then uses. */
export function buildContextExtras (
  context: ContextColumn,
  tenant: ExtraConfigColumn,
  column: ExtraConfigColumn,
  extras: readonly PgTableExtraConfigValue[]
): PgTableExtraConfigValue[] {
  const { name, type, isRequired } = context
  // Asking for a setting that cannot exist is a way to raise an error with no function of our own.
  const condition = isRequired
    ? sql`${toColumnSql(column)} = ${cast(`coalesce(${buildSettingSql(name)}, current_setting('${NO_CONTEXT_MARK}${name}'))`, type)}`
    : sql`(select ${sql.raw(buildSettingSql(name))} is null) or ${toColumnSql(column)} = (select ${cast(buildSettingSql(name), type)})`
  const policy = pgPolicy(contextPolicy(name), {
    as: 'restrictive',
    for: 'all',
    to: 'public',
    using: condition,
    withCheck: condition
  })
  return isRequired && !extras.some((extra) => isIndexStartingWith(extra, [tenant, column]))
    ? [policy, index(buildConstraintName('context', [tenant, column])).on(tenant, column)]
    : [policy]
}

function isIndexStartingWith (extra: PgTableExtraConfigValue, columns: readonly ExtraConfigColumn[]): boolean {
  const config: { columns: Array<{ name?: string }>; where?: unknown } | undefined = is(extra, IndexBuilder)
    ? Reflect.get(extra, 'config')
    : undefined
  return (
    config !== undefined &&
    config.where === undefined &&
    columns.every(({ name }, position) => config.columns[position]?.name === name)
  )
}

export function markContexts (table: PgTable, contexts: readonly ContextColumn[]): void {
  Object.defineProperty(table, CONTEXTS, { value: contexts.map(({ name, isRequired }) => ({ name, isRequired })) })
}

export function getTableContexts (table: PgTable): ReadonlyArray<Pick<ContextColumn, 'name' | 'isRequired'>> {
  return Reflect.get(table, CONTEXTS) ?? []
}
