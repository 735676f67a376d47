// Format 1 of every durable name that derives from a tenant's id. Stored data lives under these names,
// so what this file returns for a given input never changes.
import { createHash } from 'node:crypto'

export const DEFAULT_NAMESPACE = 'default'

/** The tenant id of rows that belong to no tenant. It starts with a space, which no real id can. */
export const COMMON_ID = ' common'

const PLAIN = /^[a-z0-9][a-z0-9_-]{0,39}$/
const WINDOWS_DEVICE = /^(?:con|prn|aux|nul|com\d|lpt\d)$/
const HASH_MARK = '--'

/**
 * Turns a tenant's id into a name that is safe in a path, a key or a URL: at most 40 characters of `a-z`, `0-9`, `_`
 * and `-`. Different ids get different names, and an id's name never changes. An id that already has that form is its
 * own name. Any other id keeps a readable stem, followed by `--` and 128 bits of hash.
 */
export function toSafeName (id: string): string {
  if (PLAIN.test(id) && !id.includes(HASH_MARK) && !WINDOWS_DEVICE.test(id)) return id
  const stem = id.replace(/[^A-Za-z0-9]/g, '').slice(0, 12).toLowerCase() || 'id'
  const hash = BigInt(`0x${createHash('sha256').update(id).digest('hex').slice(0, 32)}`)
  return stem + HASH_MARK + hash.toString(36).padStart(25, '0')
}

/**
 * The prefix ends in a colon, which no name contains, so one prefix never starts with another. A `null` id is the
 * central site.
 */
export function buildKeyPrefix (namespace: string, space: 'cache' | 'redis' | 'queue', id: string | null): string {
  return `tenancy:v1:${namespace}:${space}:${id === null ? 'central' : `t:${toSafeName(id)}`}:`
}

/** A relative path with forward slashes and none at its end. A `null` id is the central site. */
export function buildFolderPath (namespace: string, id: string | null): string {
  return `v1/${namespace}/${id === null ? 'central' : `tenants/${toSafeName(id)}`}`
}

/** The Postgres schema that holds this package's own tables. */
export function buildSystemSchemaName (namespace: string): string {
  return namespace === DEFAULT_NAMESPACE ? 'tenancy' : `tenancy_${namespace}`
}
