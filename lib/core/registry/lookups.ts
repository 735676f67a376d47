import { performance } from 'node:perf_hooks'
import { LRUCache } from 'lru-cache'
import type { Tenant } from '../../shared/tenant.js'
import type { TenantHandle, TenantHandles } from '../scope/tenant-handles.js'
import type { CentralDomains } from './central-domains.js'
import { LookupQueue } from './lookup-queue.js'
import { toCacheKey, toStoreKeys, type Query } from './queries.js'
import { isPurged, readBookkeeping, toTenant, type MaintenanceState } from './record.js'
import type { FoundTenant } from './store.js'
import type { StoreGateway } from './store-gateway.js'

/** Times are in milliseconds. */
export interface LookupCacheOptions {
  /** How many hosts, slugs and ids are remembered. 25,000 by default. */
  max?: number
  /** How long a tenant stays cached if no change is announced. 30,000 by default; 0 turns the cache off. */
  ttl?: number
  /** How many unknown keys are remembered. They have a cache of their own. 10,000 by default. */
  unknownMax?: number
  /** How long an unknown key is remembered. 2,000 by default. */
  unknownTtl?: number
  /** How many lookups the store sees at once. 10 by default. */
  concurrency?: number
  /** How long a lookup may take, including its time in the queue. 3,000 by default. */
  timeout?: number
}

export interface LookupStats {
  hits: number
  misses: number
  cached: number
  unknown: number
  pending: number
}

/** The result of a lookup. It is stale once it has expired, or once its handle has moved on to a later generation. */
export interface CachedTenant {
  readonly tenant: Tenant
  readonly handle: TenantHandle
  readonly maintenance: MaintenanceState | undefined
  readonly generation: number
  readonly expiresAt: number
}

/** Collects the changes that are announced while one lookup is pending. */
interface PendingLookup {
  /** The ids that changed. The value is `true` if that tenant was removed for good. */
  changed?: Map<string, boolean>
  reset?: true
}

/** The bounded cache between requests and the store. */
export class Lookups {
  readonly #store: StoreGateway
  readonly #handles: TenantHandles
  readonly #central: CentralDomains
  readonly #options: Required<LookupCacheOptions>
  readonly #queue: LookupQueue
  readonly #known: LRUCache<string, CachedTenant>
  readonly #unknown: LRUCache<string, number>
  readonly #inFlight = new Map<string, Promise<CachedTenant | null>>()
  readonly #pending = new Set<PendingLookup>()
  #hits = 0
  #misses = 0

  constructor (
    store: StoreGateway,
    handles: TenantHandles,
    central: CentralDomains,
    options: Required<LookupCacheOptions>
  ) {
    this.#store = store
    this.#handles = handles
    this.#central = central
    this.#options = options
    this.#queue = new LookupQueue(options.concurrency)
    // With `max` in place of `maxSize`, the cache would allocate room for all of its entries at once.
    this.#known = new LRUCache({ maxSize: options.max, sizeCalculation: () => 1 })
    this.#unknown = new LRUCache({ max: options.unknownMax })
  }

  /** Looks a tenant up. Returns a promise only on a cache miss. */
  find (query: Query): CachedTenant | null | Promise<CachedTenant | null> {
    const key = toCacheKey(query)
    const entry = this.#known.get(key)
    const now = performance.now()
    if (entry !== undefined && entry.generation === entry.handle.generation && entry.expiresAt > now) {
      this.#hits++
      return entry
    }
    if ((this.#unknown.peek(key) ?? 0) > now) {
      this.#hits++
      return null
    }
    this.#misses++
    return this.#inFlight.get(key) ?? this.#share(key, this.#load(query, entry !== undefined, key))
  }

  /** Reads the tenant from the store, and leaves the cache as it is. */
  async fresh (id: string): Promise<CachedTenant | null> {
    return await this.#load({ by: 'id', value: id }, true)
  }

  /** Any change may give a tenant a name that was unknown. So every "unknown" result is dropped, cached or pending. */
  changed (id: string, isGone: boolean): void {
    this.#forgetUnknown()
    for (const lookup of this.#pending) {
      lookup.changed ??= new Map()
      lookup.changed.set(id, isGone || lookup.changed.get(id) === true)
    }
  }

  reset (): void {
    this.#forgetUnknown()
    this.#known.clear()
    for (const lookup of this.#pending) lookup.reset = true
  }

  stats (): LookupStats {
    return {
      hits: this.#hits,
      misses: this.#misses,
      cached: this.#known.size,
      unknown: this.#unknown.size,
      pending: this.#inFlight.size
    }
  }

  #forgetUnknown (): void {
    if (this.#unknown.size > 0) this.#unknown.clear()
    this.#inFlight.clear()
  }

  #share (key: string, lookup: Promise<CachedTenant | null>): Promise<CachedTenant | null> {
    const shared: Promise<CachedTenant | null> = lookup.finally(() => {
      if (this.#inFlight.get(key) === shared) this.#inFlight.delete(key)
    })
    this.#inFlight.set(key, shared)
    return shared
  }

  /** `isKnown` says that the key has named a tenant before, which gives the lookup priority in the queue. */
  async #load (query: Query, isKnown: boolean, cacheKey?: string): Promise<CachedTenant | null> {
    const deadline = performance.now() + this.#options.timeout
    await this.#queue.acquire(isKnown, this.#options.timeout)
    const lookup: PendingLookup = {}
    this.#pending.add(lookup)
    try {
      let found: FoundTenant | null
      do {
        delete lookup.reset
        found = await this.#queryStore(query, deadline)
      } while (lookup.reset === true)
      const entry = found === null ? null : this.#toEntry(found, lookup)
      const isOutdated = entry === null ? lookup.changed !== undefined : lookup.changed?.has(entry.tenant.id) === true
      if (cacheKey !== undefined && !isOutdated) this.#remember(cacheKey, entry)
      return entry
    } finally {
      this.#pending.delete(lookup)
      this.#queue.release()
    }
  }

  async #queryStore (query: Query, deadline: number): Promise<FoundTenant | null> {
    for (const key of toStoreKeys(query, this.#central)) {
      const found = await this.#store.find(key, Math.max(1, deadline - performance.now()))
      // The id is compared again. A store that ignores `by`, or reads "1x" as 1, would otherwise run a job as another
      // tenant.
      const isOther = key.by === 'id' && String(found?.id).toLowerCase() !== key.value.toLowerCase()
      if (found !== null && !isOther) return found
    }
    return null
  }

  #toEntry (found: FoundTenant, lookup: PendingLookup): CachedTenant | null {
    const tenant = toTenant(found)
    const { incarnation, maintenance, purging } = readBookkeeping(found)
    const change = lookup.changed?.get(tenant.id)
    if (change === true) return null
    const handle = this.#handles.getOrCreate(tenant, incarnation, change === undefined)
    if (purging === true) this.#handles.revoke(handle)
    if (isPurged(found)) return null
    const expiresAt = performance.now() + this.#options.ttl
    return {
      tenant: change === undefined ? handle.tenant : tenant,
      handle,
      maintenance,
      generation: handle.generation,
      expiresAt
    }
  }

  #remember (key: string, entry: CachedTenant | null): void {
    if (entry === null) {
      this.#known.delete(key)
      this.#unknown.set(key, performance.now() + this.#options.unknownTtl)
    } else if (!entry.handle.revoked) {
      this.#known.set(key, entry)
    }
  }
}
