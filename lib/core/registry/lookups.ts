import { performance } from 'node:perf_hooks'
import type { FastifyBaseLogger } from 'fastify'
import { LRUCache } from 'lru-cache'
import type { TenantKey } from '../../shared/tenant.js'
import type { TenantHandles } from '../scope/tenant-handles.js'
import { BoundedMap } from './bounded-map.js'
import { CacheEntry, type CachedTenant } from './cache-entry.js'
import type { CentralDomains } from './central-domains.js'
import { LookupQueue } from './lookup-queue.js'
import { toCacheKey, toStoreKeys, type Query } from './queries.js'
import { isPurged, readBookkeeping, toTenant } from './record.js'
import { Refresher } from './refresher.js'
import type { FoundTenant } from './store.js'
import type { StoreGateway } from './store-gateway.js'

export type { CachedTenant }

/** How many keys one call of the store's `findByKeys` gets. */
const BATCH_SIZE = 200

/** Times are in milliseconds. */
export interface LookupCacheOptions {
  /** How many hosts, slugs and ids are remembered. 25,000 by default. */
  max?: number
  /**
   * How old a cached tenant may be if no change is announced. Tenants in use are read again before then, in the
   * background. 30,000 by default; 0 turns the cache off.
   */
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
  readonly #refresher: Refresher<CacheEntry>
  readonly #known: BoundedMap<CacheEntry>
  readonly #unknown: LRUCache<string, number>
  readonly #inFlight = new Map<string, Promise<CachedTenant | null>>()
  readonly #pending = new Set<PendingLookup>()
  #hits = 0
  #misses = 0

  constructor (
    store: StoreGateway,
    handles: TenantHandles,
    central: CentralDomains,
    options: Required<LookupCacheOptions>,
    log: FastifyBaseLogger
  ) {
    this.#store = store
    this.#handles = handles
    this.#central = central
    this.#options = options
    this.#queue = new LookupQueue(options.concurrency)
    this.#refresher = new Refresher({
      queue: this.#queue,
      ttl: options.ttl,
      concurrency: store.findsByKeys ? 1 : Math.max(1, Math.floor(options.concurrency / 2)),
      log,
      getBatchSize: () => store.findsByKeys ? BATCH_SIZE : 1,
      isWanted: (entry) => this.#isCurrent(entry) && entry.expiresAt > performance.now(),
      refresh: async (entries) => await this.#refresh(entries)
    })
    this.#known = new BoundedMap(options.max)
    this.#unknown = new LRUCache({ max: options.unknownMax })
  }

  /** Looks a tenant up. Returns a promise only on a cache miss. */
  find (query: Query): CachedTenant | null | Promise<CachedTenant | null> {
    const key = toCacheKey(query)
    const entry = this.#known.get(key)
    const now = performance.now()
    if (entry !== undefined && entry.generation === entry.handle.generation && entry.expiresAt > now) {
      this.#hits++
      entry.isUsed = true
      if (entry.refreshAt <= now) {
        entry.refreshAt = entry.expiresAt
        this.#refresher.add(entry)
      }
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

  stopRefreshing (): void {
    this.#refresher.stop()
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
      let readAt: number
      do {
        delete lookup.reset
        readAt = performance.now()
        found = await this.#queryStore(query, deadline)
      } while (lookup.reset === true)
      const entry = found === null ? null : this.#toEntry(query, found, lookup)
      entry?.renew(readAt, this.#options.ttl)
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
      if (isAnswerTo(key, found)) return found
    }
    return null
  }

  /**
   * A refresh stores no record, so it cannot overwrite a newer one. It renews an entry that the store confirms, and
   * treats any difference as a change that was not announced. The next request then looks the tenant up.
   */
  async #refresh (entries: readonly CacheEntry[]): Promise<void> {
    const readAt = performance.now()
    let records: Array<FoundTenant | null>
    try {
      records = await this.#queryStoreForAll(entries.map(({ query }) => query), readAt + this.#options.timeout)
    } catch (error) {
      // A hit in the second half of an entry's remaining time asks again.
      const now = performance.now()
      for (const entry of entries) entry.refreshAt = Math.min(entry.expiresAt, Math.floor((now + entry.expiresAt) / 2))
      throw error
    }
    for (const [index, entry] of entries.entries()) {
      if (!this.#isCurrent(entry)) continue
      if (entry.matches(records[index] ?? null)) {
        entry.renew(readAt, this.#options.ttl)
      } else {
        this.changed(entry.tenant.id, false)
        this.#handles.invalidate(entry.handle)
      }
    }
  }

  #isCurrent (entry: CacheEntry): boolean {
    return entry.generation === entry.handle.generation && this.#known.get(toCacheKey(entry.query)) === entry
  }

  /** Tries each query's keys in order, as `#queryStore` does, with one call of the store for each round. */
  async #queryStoreForAll (queries: readonly Query[], deadline: number): Promise<Array<FoundTenant | null>> {
    const records = queries.map((): FoundTenant | null => null)
    let open = queries.map((query, index) => ({ index, keys: toStoreKeys(query, this.#central) }))
    while (open.length > 0) {
      const asked = open.map(({ keys }) => keys.shift() as TenantKey)
      const answers = await this.#store.findInBackground(asked, Math.max(1, deadline - performance.now()))
      for (const [position, { index }] of open.entries()) {
        const found = answers[position] ?? null
        if (isAnswerTo(asked[position] as TenantKey, found)) records[index] = found
      }
      open = open.filter(({ index, keys }) => records[index] === null && keys.length > 0)
    }
    return records
  }

  #toEntry (query: Query, found: FoundTenant, lookup: PendingLookup): CacheEntry | null {
    const tenant = toTenant(found)
    const { incarnation, maintenance, purging } = readBookkeeping(found)
    const change = lookup.changed?.get(tenant.id)
    if (change === true) return null
    const handle = this.#handles.getOrCreate(tenant, incarnation, change === undefined)
    if (purging === true) this.#handles.revoke(handle)
    if (isPurged(found)) return null
    return new CacheEntry(query, change === undefined ? handle.tenant : tenant, handle, maintenance)
  }

  #remember (key: string, entry: CacheEntry | null): void {
    if (entry === null) {
      this.#known.delete(key)
      this.#unknown.set(key, performance.now() + this.#options.unknownTtl)
    } else if (!entry.handle.revoked) {
      this.#known.set(key, entry)
    }
  }
}

/**
 * An id is compared again. A store that ignores `by`, or reads "1x" as 1, would otherwise run a job as another tenant.
 */
function isAnswerTo (key: TenantKey, found: FoundTenant | null): boolean {
  return found !== null && (key.by !== 'id' || String(found.id).toLowerCase() === key.value.toLowerCase())
}
