// Decides who may take a free connection. A running statement cannot be interrupted, so a quiet tenant gets a
// connection at once only if the busy ones were made to leave some free. docs/internals/connections.md has the rules.
import { performance } from 'node:perf_hooks'

/** Who asks for a connection: a tenant's id, or a symbol for the plugin's own work. Limits apply to each requester. */
export type Requester = string | symbol

/** The requester for the plugin's slow work, such as migrations and provisioning. It has a tenant's limit. */
export const BACKGROUND: Requester = Symbol('background')

/** What a connection is for. An inner transaction is one that its caller begins while it has another open. */
export type Purpose = 'statement' | 'transaction' | 'innerTransaction'

/** What the pool needs to know of a request's tenant. */
export interface ShareOptions {
  /** The tenant's own limit, in place of the pool's limit for each requester. */
  readonly limit?: number
  /** Set for a row tenant. One lock on a shared table blocks the statements of all of them. */
  readonly sharesTables?: boolean
  /** `since` is the value of `performance.now()` when the connection was assigned. */
  readonly onRelease?: (since: number) => void
}

export interface ShareRequest {
  readonly requester: Requester
  readonly purpose: Purpose
  readonly share?: ShareOptions
}

/** One use of one connection. */
export interface Lease extends ShareRequest {
  readonly since: number
}

type LeaseCounts = Record<Purpose | 'total', number>

const NO_LEASES: Readonly<LeaseCounts> = { total: 0, statement: 0, transaction: 0, innerTransaction: 0 }
/** A connection that has been in use for this long is not expected to be free soon. */
const SLOW_MS = 250

export class FairShares {
  #max = 0
  #maxPerRequester = 0
  /** How many connections heavy use leaves free. */
  #reserve = 0
  #maxForRowTenants = 0
  readonly #leases = new Set<Lease>()
  readonly #counts = new Map<Requester, LeaseCounts>()
  #rowTenantLeases = 0
  #heavyLeases: number | undefined

  get size (): number {
    return this.#leases.size
  }

  setLimits (max: number, maxPerRequester: number): void {
    this.#max = max
    this.#maxPerRequester = maxPerRequester
    this.#reserve = Math.min(max - maxPerRequester, Math.ceil(max / 4))
    this.#maxForRowTenants = max - (this.#reserve < 2 ? 0 : Math.max(Math.floor(this.#reserve / 4), 1))
  }

  count (requester: Requester): number {
    return this.#counts.get(requester)?.total ?? 0
  }

  /** Whether one of the requester's open transactions may be waiting for this request. */
  mayBlockTransaction ({ requester, purpose }: ShareRequest): boolean {
    const { total, statement } = this.#counts.get(requester) ?? NO_LEASES
    return purpose !== 'transaction' && total > statement
  }

  /**
   * `turn` is for a requester that has one connection, and may have a second only if the pool is full anyway. It then
   * takes turns with the others, or it would get nothing for as long as its first statement runs.
   */
  judge (request: ShareRequest, limit: number = this.#maxPerRequester): 'allow' | 'turn' | 'refuse' {
    const counts = this.#counts.get(request.requester) ?? NO_LEASES
    const isRowTenant = request.share?.sharesTables === true
    const free = isRowTenant ? this.#countFreeForRowTenants() : this.#max - this.size
    if (counts.total >= limit || free <= 0) return 'refuse'
    if (counts.total < free) return 'allow'
    // Transactions that each wait for a second connection would otherwise time out while some were free.
    if (counts[request.purpose] === 0 && this.mayBlockTransaction(request)) return 'allow'
    if (this.#hasRoomForHeavyUse(limit, isRowTenant)) return 'allow'
    return counts.total === 1 ? 'turn' : 'refuse'
  }

  begin ({ requester, purpose, share }: ShareRequest): Lease {
    const lease = { requester, purpose, share, since: performance.now() }
    this.#leases.add(lease)
    this.#record(lease, 1)
    if (share?.sharesTables === true) this.#rowTenantLeases++
    return lease
  }

  end (lease: Lease): void {
    this.#leases.delete(lease)
    if (lease.share?.sharesTables === true) this.#rowTenantLeases--
    this.endShared(lease)
  }

  /**
   * A statement on another requester's connection counts towards its own requester's limit, but not the pool's. With a
   * limit of one, statements run in order, and one that had to be sent again would lose its place.
   */
  beginShared (requester: Requester, share: ShareOptions | undefined): Lease | undefined {
    const limit = share?.limit ?? this.#maxPerRequester
    if (limit === 1 || this.count(requester) >= limit) return undefined
    const lease: Lease = { requester, purpose: 'statement', share, since: performance.now() }
    this.#record(lease, 1)
    return lease
  }

  endShared (lease: Lease): void {
    this.#record(lease, -1)
    lease.share?.onRelease?.(lease.since)
  }

  #countFreeForRowTenants (): number {
    // The migration that blocks the row tenants must not be what uses up the connection that they leave.
    const forMigration = this.#counts.has(BACKGROUND) ? 1 : 0
    return Math.min(this.#max - this.size, this.#maxForRowTenants - forMigration - this.#rowTenantLeases)
  }

  #hasRoomForHeavyUse (limit: number, isRowTenant: boolean): boolean {
    const allButOne = (isRowTenant ? this.#maxForRowTenants : this.#max) - 1
    // A tenant's own high limit lets it use the reserve, except for one connection.
    const maxHeavy = Math.max(this.#max - this.#reserve, Math.min(limit, allButOne))
    return this.size < maxHeavy || (this.#heavyLeases ??= this.#countHeavyLeases()) < maxHeavy
  }

  /** Counts the leases that are slow, or whose requester has several. The others end soon, and need no reserve. */
  #countHeavyLeases (): number {
    const slowSince = performance.now() - SLOW_MS
    let heavy = 0
    for (const { requester, since } of this.#leases) {
      if (since <= slowSince || this.count(requester) > 1) heavy++
    }
    return heavy
  }

  #record ({ requester, purpose }: Lease, change: number): void {
    const counts = this.#counts.get(requester) ?? { ...NO_LEASES }
    counts.total += change
    counts[purpose] += change
    if (counts.total === 0) this.#counts.delete(requester)
    else this.#counts.set(requester, counts)
    this.#heavyLeases = undefined
  }
}
