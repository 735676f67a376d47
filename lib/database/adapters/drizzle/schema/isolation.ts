// The row security policies of a tenantTable, and the default of its tenant column. This SQL must never change: users'
// migrations hold it, and the database plugin recognises a protected table by it.
import { sql, type SQL } from 'drizzle-orm'
import { pgPolicy, type PgColumn, type PgPolicy } from 'drizzle-orm/pg-core'
import { COMMON_ID } from '../../../../shared/names.js'
import { READABLE_IDS, SHARING_POLICY } from '../../../../shared/postgres/session-settings.js'

/** The current tenant's id. It needs nullif because a setting that was once set on a connection resets to ''. */
const TENANT_ID_SQL = "nullif(current_setting('tenancy.tenant_id', true), '')"

export type IdType = 'text' | 'integer' | 'bigint' | 'uuid'

/** What a tenant may do with the rows that other tenants share with it. */
export type SharingLevel = 'none' | 'reads' | 'writes'

/**
 * The type in which the column's ids are compared, or `undefined` if the column cannot hold an id. A varchar is
 * compared as text, because a cast to varchar(n) could truncate two long ids to the same value.
 */
export function getIdType (column: PgColumn): IdType | undefined {
  const type = column.getSQLType().replace(/^varchar(?:\(\d+\))?$/, 'text')
  return type === 'text' || type === 'integer' || type === 'bigint' || type === 'uuid' ? type : undefined
}

/**
 * The current tenant's id, cast to `type`. It is NULL when there is no tenant, and for an id such as `01` that the cast
 * would turn into another tenant's id.
 */
export function buildCurrentTenantSql (type: IdType): SQL {
  const id = TENANT_ID_SQL
  return sql.raw(type === 'text' ? id : `case when ${id}::${type}::text = ${id} then ${id}::${type} end`)
}

/** Ids as Postgres prints them. A cast would turn any other spelling, such as `01`, into another tenant's id. */
const CANONICAL_ID_PATTERNS = {
  integer: '^(0|-?[1-9][0-9]*)$',
  bigint: '^(0|-?[1-9][0-9]*)$',
  uuid: '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$'
}

/**
 * The ids whose rows the current tenant may read: the list in the setting, or else its own id alone. It is a subquery,
 * so that the list is parsed once for a statement and not once for each row.
 */
function buildReadableTenantsSql (type: IdType): SQL {
  const ids = `coalesce(nullif(current_setting('${READABLE_IDS}', true), '')::text[], array[${TENANT_ID_SQL}])`
  return sql.raw(
    type === 'text'
      ? `(select ${ids})::text[]`
      : `array(select id::${type} from unnest(${ids}) as id where id ~ '${CANONICAL_ID_PATTERNS[type]}')`
  )
}

/** Refers to a column in SQL. One with no explicit name is left to Drizzle, which alone knows the `casing` option. */
export const toColumnSql = (column: PgColumn): SQL => sql`${column.keyAsName ? column : sql.identifier(column.name)}`

/**
 * The isolating policies are restrictive, so that no policy of the user's can widen them: Postgres joins permissive
 * policies with OR. It also shows no rows without a permissive policy, which is what `tenancy_base` is for.
 */
export function buildPolicies (column: PgColumn, type: IdType, sharing: SharingLevel): PgPolicy[] {
  const tenant = toColumnSql(column)
  const isOwn = sql`${tenant} = ${buildCurrentTenantSql(type)}`
  const base = pgPolicy('tenancy_base', {
    as: 'permissive',
    for: 'all',
    to: 'public',
    using: sql`true`,
    withCheck: sql`true`
  })
  const restrictive = { as: 'restrictive', to: 'public' } as const
  if (sharing === 'none') {
    return [base, pgPolicy('tenancy_isolation', { ...restrictive, for: 'all', using: isOwn, withCheck: isOwn })]
  }

  const isReadable = sql`${tenant} = any (${buildReadableTenantsSql(type)})`
  const isWritable = sharing === 'reads' ? isOwn : sql`${tenant}::text <> ${sql.raw(`'${COMMON_ID}'`)}`
  return [
    base,
    pgPolicy(SHARING_POLICY, { ...restrictive, for: 'all', using: isReadable, withCheck: isReadable }),
    pgPolicy('tenancy_insert', { ...restrictive, for: 'insert', withCheck: isOwn }),
    pgPolicy('tenancy_update', { ...restrictive, for: 'update', using: isWritable, withCheck: isWritable }),
    pgPolicy('tenancy_delete', { ...restrictive, for: 'delete', using: isWritable })
  ]
}
