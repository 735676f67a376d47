// Turns the policies and defaults that sql/tenant-policies.ts defines into Drizzle's objects.
import { sql, type SQL } from 'drizzle-orm'
import { pgPolicy, type PgColumn, type PgPolicy } from 'drizzle-orm/pg-core'
import {
  buildCurrentTenantId,
  defineTenantPolicies,
  toIdType,
  type ColumnCondition,
  type IdType,
  type PolicyDefinition,
  type SharingLevel
} from '../../../sql/tenant-policies.js'
import { IS_DRIZZLE_1 } from '../version.js'
import { getSqlType } from './drizzle-internals.js'

export type { IdType, SharingLevel }

/** The type in which the column's ids are compared, or `undefined` if the column cannot hold an id. */
export const getIdType = (column: PgColumn): IdType | undefined => toIdType(getSqlType(column))

/** drizzle-kit 1.x cuts a cast, and any words after it, off the end of a default. Parentheses prevent that. */
export const toDefaultSql = (text: string): SQL => sql.raw(IS_DRIZZLE_1 && text.includes('::') ? `(${text})` : text)

export const buildCurrentTenantSql = (type: IdType): SQL => toDefaultSql(buildCurrentTenantId(type))

/** Refers to a column in SQL. One with no explicit name is left to Drizzle, which alone knows the `casing` option. */
const toColumnSql = (column: PgColumn): SQL => sql`${column.keyAsName ? column : sql.identifier(column.name)}`

function toConditionSql (condition: ColumnCondition | string, column: PgColumn): SQL {
  if (typeof condition === 'string') return sql.raw(condition)
  return sql`${sql.raw(condition.before)}${toColumnSql(column)}${sql.raw(condition.after)}`
}

export function toPolicy ({ name, using, withCheck, ...kind }: PolicyDefinition, column: PgColumn): PgPolicy {
  return pgPolicy(name, {
    ...kind,
    to: 'public',
    ...(using !== undefined && { using: toConditionSql(using, column) }),
    ...(withCheck !== undefined && { withCheck: toConditionSql(withCheck, column) })
  })
}

export function buildPolicies (column: PgColumn, type: IdType, sharing: SharingLevel): PgPolicy[] {
  return defineTenantPolicies(type, sharing).map((definition) => toPolicy(definition, column))
}
