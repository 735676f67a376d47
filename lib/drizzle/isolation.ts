// Users' migrations hold this SQL, and the database plugin knows a protected table by it, so it never changes.
import { sql, type SQL } from 'drizzle-orm'
import { pgPolicy, type PgColumn, type PgPolicy } from 'drizzle-orm/pg-core'

/** A setting that was once used on a connection reads as '', not NULL. */
const SETTING = "nullif(current_setting('tenancy.tenant_id', true), '')"

export type IdType = 'text' | 'integer' | 'bigint' | 'uuid'

/** A varchar is compared as text, because a cast to varchar(n) would cut two long ids down to one. */
export function idTypeOf (column: PgColumn): IdType | undefined {
  const type = column.getSQLType().replace(/^varchar(?:\(\d+\))?$/, 'text')
  return type === 'text' || type === 'integer' || type === 'bigint' || type === 'uuid' ? type : undefined
}

/** NULL with no tenant, and for an id such as `01` that the cast would turn into another tenant's. */
export function currentTenant (type: IdType): SQL {
  return sql.raw(type === 'text' ? SETTING : `case when ${SETTING}::${type}::text = ${SETTING} then ${SETTING}::${type} end`)
}

/** Permissive policies are joined by OR, so ours is restrictive: no policy of the user's can widen it. */
export function policiesOf (column: PgColumn, type: IdType): PgPolicy[] {
  // Only Drizzle knows the name of a column that is left to `casing`.
  const isOwn = sql`${column.keyAsName ? column : sql.identifier(column.name)} = ${currentTenant(type)}`
  return [
    pgPolicy('tenancy_base', { as: 'permissive', for: 'all', to: 'public', using: sql`true`, withCheck: sql`true` }),
    pgPolicy('tenancy_isolation', { as: 'restrictive', for: 'all', to: 'public', using: isOwn, withCheck: isOwn })
  ]
}
