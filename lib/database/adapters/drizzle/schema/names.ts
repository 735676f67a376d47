// Users' migrations hold these names, so what this file returns for a given input never changes.
import { createHash } from 'node:crypto'
import { getTableName } from 'drizzle-orm'
import type { PgColumn } from 'drizzle-orm/pg-core'

const MAX_NAME_BYTES = 63

const snakeCase = (name: string): string => name.replace(/([a-z0-9])([A-Z])/g, '$1_$2').toLowerCase()

/** The same whether a column spells out `project_id` or leaves that to Drizzle's `casing`. */
const nameOf = (column: PgColumn): string => column.keyAsName ? snakeCase(column.name) : column.name

const partsOf = ([tenant, ...others]: Key): string[] => [getTableName(tenant.table), ...others.map(nameOf)]

/** Columns of one table, the tenant's first. */
export type Key = [PgColumn, ...PgColumn[]]

/**
 * Such as `users_email_key_0a1b2c3d`. The hash tells `a_b.c` from `a.b_c`, and long names from each other once they are
 * cut. The stem has no capitals because drizzle-kit's `casing` rewrites, and so lengthens, column keys that it finds in
 * a name.
 */
export function constraintName (kind: 'tenant' | 'key' | 'pk' | 'fk' | 'context', key: Key, target?: Key): string {
  const parts = partsOf(key)
  const hash = createHash('sha256')
    .update(JSON.stringify([parts, target === undefined ? [] : partsOf(target)]))
    .digest('hex')
  const ending = `_${kind}_${hash.slice(0, 8)}`
  return snakeCase(parts.join('_')).replace(/[^a-z0-9_]+/g, '_').slice(0, MAX_NAME_BYTES - ending.length) + ending
}
