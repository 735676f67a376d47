// A purge leaves a mark, which stops a process that has not heard of it from bringing the tenant's usage back.
import { toDigest } from '../names.js'
import type { Account } from './store.js'

/** A stored format. An incarnation is random, and an id is hashed, so that the mark does not name the tenant. */
export function toPurgeMark ({ id, incarnation }: Account): string {
  return incarnation === '' ? toDigest(id) : incarnation
}

/**
 * Whether work that began at `since` belongs to a purged tenant. With no incarnation, a later tenant with the same id
 * has the same mark, so only the time can tell the two apart.
 */
export function isPurged ({ incarnation }: Account, purgedAt: number | null | undefined, since = Infinity): boolean {
  return purgedAt != null && (incarnation !== '' || since <= purgedAt)
}
