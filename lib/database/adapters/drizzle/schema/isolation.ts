// Users' migrations hold this SQL, and the database plugin knows a protected table by it, so it never changes.
import { sql, type SQL } from 'drizzle-orm'
import { pgPolicy, type PgColumn, type PgPolicy } from 'drizzle-orm/pg-core'
import { COMMON_ID } from '../../../../shared/names.js'
import { READABLE_IDS, SHARING_POLICY } from '../../../../shared/postgres/session-settings.js'

/** A setting that was once used on a connection reads as '', not NULL. */
const TENANT_ID_SQL = "nullif(current_setting('tenancy.tenant_id', true), '')"

export type IdType = 'text' | 'integer' | 'bigint' | 'uuid'

/** A varchar is compared as text, because a cast to varchar(n) would cut two long ids down to one. */
export function getIdType (column: PgColumn): IdType | undefined {
  const type = column.getSQLType().replace(/^varchar(?:\(\d+\))?$/, 'text')
  return type === 'text' || type === 'integer' || type === 'bigint' || type === 'uuid' ? type : undefined
}

/** NULL with no tenant, and for an id such as `01` that the cast would turn into another tenant's. */
export function buildCurrentTenantSql (type: IdType): SQL {
  return sql.raw(
    type === 'text' ? TENANT_ID_SQL : `case when ${TENANT_ID_SQL}::${type}::text = ${TENANT_ID_SQL} then ${TENANT_ID_SQL}::${type} end`
  )
}

/** The spellings that Postgres prints, since a cast would turn any other, such as `01`, into another tenant's id. */
const CANONICAL_ID_PATTERNS = {
  integer: '^(0|-?[1-9][0-9]*)$',
  bigint: '^(0|-?[1-9][0-9]*)$',
  uuid: '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$'
}

/**
 * A subquery, so that the list is parsed once for a statement and not for each row. With no list, it is the tenant
 * alone.
 */
function buildReadableTenantsSql (type: IdType): SQL {
  const ids = `coalesce(nullif(current_setting('${READABLE_IDS}', true), '')::text[], array[${TENANT_ID_SQL}])`
  return sql.raw(
    type === 'text'
      ? `(select ${ids})::text[]`
      : `array(select id::${type} from unnest(${ids}) as id where id ~ '${CANONICAL_ID_PATTERNS[type]}')`
  )
}

/** Only Drizzle knows the name of a column that is left to `casing`. */
export const toColumnSql = (column: PgColumn): SQL => sql`${column.keyAsName ? column : sql.identifier(column.name)}`

/** Permissive policies are joined by OR, so ours are restrictive: no policy of the user's can widen them. */
export function buildPolicies (column: PgColumn, type: IdType, sharing: 'none' | 'reads' | 'writes'): PgPolicy[] {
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
