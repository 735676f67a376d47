// A purge leaves a mark, which stops a process that has not heard of it from bringing the tenant's usage back.
import { createHash } from 'node:crypto'
import type { Account } from './store.js'

/** A stored format. The mark is a hash, so that nothing names the tenant after its purge. */
export function toPurgeMark ({ id, incarnation }: Account): string {
  return createHash('sha256').update(JSON.stringify([id, incarnation])).digest('base64url').slice(0, 22)
}

/**
 * Whether work that began at `since` belongs to a purged tenant. With no incarnation, a later tenant with the same id
 * has the same mark, so only the time can tell the two apart.
 */
export function isPurged ({ incarnation }: Account, purgedAt: number | null | undefined, since = Infinity): boolean {
  return purgedAt != null && (incarnation !== '' || since <= purgedAt)
}
