// The row security policies of a tenant table, and the defaults of its tenant and context columns. This SQL must never
// change: users' migrations hold it, and the database plugin recognises a protected table by it.
import { COMMON_ID } from '../../shared/names.js'
import {
  contextPolicy,
  contextSetting,
  NO_CONTEXT_MARK,
  READABLE_IDS,
  SHARING_POLICY
} from '../../shared/postgres/session-settings.js'

/** The current tenant's id. It needs nullif because a setting that was once set on a connection resets to ''. */
const TENANT_ID_SQL = "nullif(current_setting('tenancy.tenant_id', true), '')"

export type IdType = 'text' | 'integer' | 'bigint' | 'uuid'

/** What a tenant may do with the rows that other tenants share with it. */
export type SharingLevel = 'none' | 'reads' | 'writes'

/** A condition on one column. The caller writes the column's name between the two parts, quoted in its own way. */
export interface ColumnCondition {
  readonly before: string
  readonly after: string
}

/** A policy for the role `public`. A condition that is a string names no column. */
export interface PolicyDefinition {
  readonly name: string
  readonly as: 'permissive' | 'restrictive'
  readonly for: 'all' | 'insert' | 'update' | 'delete'
  readonly using?: ColumnCondition | string
  readonly withCheck?: ColumnCondition | string
}

/** A context, such as the current project, and the type of the column that holds its id. */
export interface ContextDefinition {
  readonly name: string
  readonly type: IdType
  readonly isRequired: boolean
}

/**
 * The type in which a column's ids are compared, or `undefined` if the column cannot hold an id. A varchar is
 * compared as text, because a cast to varchar(n) could truncate two long ids to the same value.
 */
export function toIdType (sqlType: string): IdType | undefined {
  const type = sqlType.replace(/^(?:varchar|character varying)(?:\(\d+\))?$/, 'text')
  return type === 'text' || type === 'integer' || type === 'bigint' || type === 'uuid' ? type : undefined
}

/**
 * The current tenant's id, cast to `type`. It is NULL when there is no tenant, and for an id such as `01` that the cast
 * would turn into another tenant's id.
 */
export function buildCurrentTenantId (type: IdType): string {
  const id = TENANT_ID_SQL
  return type === 'text' ? id : `case when ${id}::${type}::text = ${id} then ${id}::${type} end`
}

/** Ids as Postgres prints them. A cast would turn any other spelling, such as `01`, into another tenant's id. */
export const CANONICAL_ID_PATTERNS = {
  integer: '^(0|-?[1-9][0-9]*)$',
  bigint: '^(0|-?[1-9][0-9]*)$',
  uuid: '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$'
}

/**
 * The ids whose rows the current tenant may read: the list in the setting, or else its own id alone. It is a subquery,
 * so that the list is parsed once for a statement and not once for each row.
 */
function buildReadableTenantIds (type: IdType): string {
  const ids = `coalesce(nullif(current_setting('${READABLE_IDS}', true), '')::text[], array[${TENANT_ID_SQL}])`
  return type === 'text'
    ? `(select ${ids})::text[]`
    : `array(select id::${type} from unnest(${ids}) as id where id ~ '${CANONICAL_ID_PATTERNS[type]}')`
}

const afterColumn = (after: string): ColumnCondition => ({ before: '', after })

/**
 * The policies on the tenant column. The isolating ones are restrictive, so that no policy of the user's can widen
 * them: Postgres joins permissive policies with OR. It also shows no rows without a permissive policy, which is what
 * `tenancy_base` is for.
 */
export function defineTenantPolicies (type: IdType, sharing: SharingLevel): PolicyDefinition[] {
  const isOwn = afterColumn(` = ${buildCurrentTenantId(type)}`)
  const base = { name: 'tenancy_base', as: 'permissive', for: 'all', using: 'true', withCheck: 'true' } as const
  if (sharing === 'none') {
    return [base, { name: 'tenancy_isolation', as: 'restrictive', for: 'all', using: isOwn, withCheck: isOwn }]
  }

  const isReadable = afterColumn(` = any (${buildReadableTenantIds(type)})`)
  const isWritable = sharing === 'reads' ? isOwn : afterColumn(`::text <> '${COMMON_ID}'`)
  return [
    base,
    { name: SHARING_POLICY, as: 'restrictive', for: 'all', using: isReadable, withCheck: isReadable },
    { name: 'tenancy_insert', as: 'restrictive', for: 'insert', withCheck: isOwn },
    { name: 'tenancy_update', as: 'restrictive', for: 'update', using: isWritable, withCheck: isWritable },
    { name: 'tenancy_delete', as: 'restrictive', for: 'delete', using: isWritable }
  ]
}

const readContextSetting = (name: string): string => `nullif(current_setting('${contextSetting(name)}', true), '')`
const cast = (text: string, type: IdType): string => type === 'text' ? text : `${text}::${type}`

/** The current id of a context, cast to `type`. It is NULL while the context is not set. */
export const buildCurrentContextId = (name: string, type: IdType): string => cast(readContextSetting(name), type)

/** While an optional context is not set, its condition lets every row through. */
function buildContextCondition ({ name, type, isRequired }: ContextDefinition): ColumnCondition {
  const setting = readContextSetting(name)
  if (!isRequired) return { before: `(select ${setting} is null) or `, after: ` = (select ${cast(setting, type)})` }
  // Asking for a setting that cannot exist raises an error, with no need for a function of our own in the database.
  return afterColumn(` = ${cast(`coalesce(${setting}, current_setting('${NO_CONTEXT_MARK}${name}'))`, type)}`)
}

/** The policy on a context's column. */
export function defineContextPolicy (context: ContextDefinition): PolicyDefinition {
  const condition = buildContextCondition(context)
  return { name: contextPolicy(context.name), as: 'restrictive', for: 'all', using: condition, withCheck: condition }
}
