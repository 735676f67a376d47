// Decides who may take a free connection. A running statement cannot be interrupted, so a quiet tenant gets a
// connection at once only if the busy ones were made to leave some free.
import { performance } from 'node:perf_hooks'

/** Who asks for a connection: a tenant's id, or a symbol for the plugin's own work. Limits apply to each requester. */
export type Requester = string | symbol

/** The requester for the plugin's slow work, such as migrations and provisioning. It has a tenant's limit. */
export const BACKGROUND: Requester = Symbol('background')

/** What the pool needs to know of a statement's tenant. */
export interface ShareOptions {
  /** The tenant's own limit, in place of the pool's limit for each requester. */
  readonly limit?: number
  /** Set for a row tenant. One lock on a shared table blocks the statements of all of them. */
  readonly sharesTables?: boolean
  /**
   * Set if the caller has a transaction open, which cannot end before this request is served. Such requests wait in a
   * queue of their own, which has this name.
   */
  readonly nestedQueue?: symbol
  /** `since` is the value of `performance.now()` when the connection was assigned. */
  readonly onRelease?: (since: number) => void
}

export interface ShareRequest {
  readonly requester: Requester
  readonly share?: ShareOptions
}

/** One use of one connection. */
export interface Lease extends ShareRequest {
  readonly since: number
}

/** A connection that has been in use for this long is not expected to be free soon. */
const SLOW_MS = 250

export class FairShares {
  #max = 0
  #maxPerRequester = 0
  /** How many connections heavy use leaves free. */
  #reserve = 0
  readonly #leases = new Set<Lease>()
  /** The leases of each requester, and of each nested queue. */
  readonly #counts = new Map<Requester, number>()
  #rowTenantLeases = 0
  #heavyLeases: number | undefined

  get size (): number {
    return this.#leases.size
  }

  setLimits (max: number, maxPerRequester: number): void {
    this.#max = max
    this.#maxPerRequester = maxPerRequester
    this.#reserve = Math.min(max - maxPerRequester, Math.ceil(max / 4))
  }

  count (requester: Requester): number {
    return this.#counts.get(requester) ?? 0
  }

  /** The answer changes from false to true only when a lease ends or the limits change. */
  allows ({ requester, share }: ShareRequest): boolean {
    const count = this.count(requester)
    const limit = share?.limit ?? this.#maxPerRequester
    if (count >= limit) return false
    // Transactions that each wait for a second connection would otherwise time out while some were free.
    if (share?.nestedQueue !== undefined && !this.#counts.has(share.nestedQueue)) return true

    const free = share?.sharesTables === true ? this.#countFreeForRowTenants() : this.#max - this.size
    if (count < free) return true
    if (free <= 0) return false
    // A tenant's own high limit lets it use the reserve, except for the last connection.
    const maxHeavy = this.#max - Math.min(this.#reserve, Math.max(this.#max - limit, 1))
    return this.size < maxHeavy || (this.#heavyLeases ??= this.#countHeavyLeases()) < maxHeavy
  }

  begin ({ requester, share }: ShareRequest): Lease {
    const lease = { requester, share, since: performance.now() }
    this.#leases.add(lease)
    this.#record(lease, 1)
    return lease
  }

  end (lease: Lease): void {
    this.#leases.delete(lease)
    this.#record(lease, -1)
    lease.share?.onRelease?.(lease.since)
  }

  /** Row tenants leave half of the reserve to the others, and one more for a migration that may be blocking them. */
  #countFreeForRowTenants (): number {
    const maxForRowTenants = this.#max - Math.floor(this.#reserve / 2) - Number(this.#counts.has(BACKGROUND))
    return Math.min(this.#max - this.size, maxForRowTenants - this.#rowTenantLeases)
  }

  /**
   * Counts the leases that are slow, or whose requester has several. The others end soon, so a pool that is full of
   * them needs no reserve, and a tenant with one long transaction still gets its turn there.
   */
  #countHeavyLeases (): number {
    const slowSince = performance.now() - SLOW_MS
    let heavy = 0
    for (const { requester, since } of this.#leases) {
      if (since <= slowSince || this.count(requester) > 1) heavy++
    }
    return heavy
  }

  #record ({ requester, share }: Lease, change: number): void {
    this.#heavyLeases = undefined
    this.#addTo(requester, change)
    if (share?.nestedQueue !== undefined) this.#addTo(share.nestedQueue, change)
    if (share?.sharesTables === true) this.#rowTenantLeases += change
  }

  #addTo (key: Requester, change: number): void {
    const count = this.count(key) + change
    if (count === 0) this.#counts.delete(key)
    else this.#counts.set(key, count)
  }
}
