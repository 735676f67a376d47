// Names the constraints and indexes of a tenant table. Users' migrations hold these names, so the result for a given
// input must never change.
import { createHash } from 'node:crypto'
import { MAX_NAME_BYTES } from './identifiers.js'

export type ConstraintKind = 'tenant' | 'key' | 'pk' | 'fk' | 'context'

export const toSnakeCase = (name: string): string => name.replace(/([a-z0-9])([A-Z])/g, '$1_$2').toLowerCase()

/**
 * Builds a name such as `users_email_key_0a1b2c3d`. `key` is the table's name and then the key's columns, without the
 * tenant column, and `target` is the same for the table that a foreign key refers to.
 *
 * The hash tells `a_b.c` from `a.b_c`, and keeps long names distinct after they are truncated. The name has no
 * capitals, because drizzle-kit's `casing` option rewrites, and so lengthens, any column key that it finds in a name.
 */
export function hashConstraintName (
  kind: ConstraintKind,
  key: readonly string[],
  target: readonly string[] = []
): string {
  const hash = createHash('sha256').update(JSON.stringify([key, target])).digest('hex')
  const suffix = `_${kind}_${hash.slice(0, 8)}`
  return toSnakeCase(key.join('_')).replace(/[^a-z0-9_]+/g, '_').slice(0, MAX_NAME_BYTES - suffix.length) + suffix
}
