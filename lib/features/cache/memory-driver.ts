import { performance } from 'node:perf_hooks'
import type { CacheDriver, CacheEntry } from './driver.js'
import { MaxHeap } from './max-heap.js'
import { MemorySpace, type Item } from './memory-space.js'
import { RecencyList } from './recency-list.js'

/**
 * A tenant that has not used the cache for this long is evicted before the heaviest one. Many tenants that have gone
 * would otherwise keep a little each for ever, and leave no room for the active ones.
 */
const IDLE_MS = 15 * 60_000

/**
 * Keeps all tenants' entries within one pair of limits. When it is full, it evicts the least recently used entry of the
 * tenant that has the most.
 */
export class MemoryDriver implements CacheDriver {
  readonly #maxEntries: number
  readonly #maxBytes: number
  /** No space is empty. */
  readonly #spaces = new Map<string, MemorySpace>()
  readonly #recency = new RecencyList<MemorySpace>()
  readonly #byEntries = new MaxHeap<MemorySpace>(({ items }) => items.size)
  readonly #byBytes = new MaxHeap<MemorySpace>(({ bytes }) => bytes)
  /** Each eviction looks for an expired entry in the next space. An idle iterator of a Map would leak memory. */
  #nextToCheck: MemorySpace | undefined
  #entries = 0
  #bytes = 0

  constructor (maxEntries: number, maxBytes: number) {
    this.#maxEntries = maxEntries
    this.#maxBytes = maxBytes
  }

  get (name: string, key: string): Buffer | undefined {
    const space = this.#spaces.get(name)
    const item = space?.items.get(key)
    if (space === undefined || item === undefined) return undefined
    const now = performance.now()
    if (item.expiresAt <= now) {
      this.#remove(space, item)
      return undefined
    }
    space.recency.markAsUsed(item)
    this.#markAsUsed(space, now)
    return item.value
  }

  has (name: string, key: string): boolean {
    return this.get(name, key) !== undefined
  }

  set (name: string, key: string, entry: CacheEntry): void {
    this.delete(name, key)
    const now = performance.now()
    const space = this.#spaces.get(name) ?? this.#addSpace(name)
    const item = space.add(key, entry, now)
    this.#entries++
    this.#bytes += item.bytes
    this.#markAsUsed(space, now)
    this.#reorder(space)
    this.#evict(item, now)
  }

  delete (name: string, key: string): boolean {
    const space = this.#spaces.get(name)
    const item = space?.items.get(key)
    if (space === undefined || item === undefined) return false
    this.#remove(space, item)
    return item.expiresAt > performance.now()
  }

  deleteByTag (name: string, tag: string): void {
    const space = this.#spaces.get(name)
    if (space !== undefined) for (const item of space.listByTag(tag)) this.#remove(space, item)
  }

  clear (name: string): void {
    const space = this.#spaces.get(name)
    if (space !== undefined) for (const item of space.items.values()) this.#remove(space, item)
  }

  /** The entry that was just added stays, even if it is larger than the whole cache, since `set` reports success. */
  #evict (added: Item, now: number): void {
    while (this.#entries > 1 && (this.#entries > this.#maxEntries || this.#bytes > this.#maxBytes)) {
      if (this.#removeExpired(added, now)) continue
      const heap = this.#bytes > this.#maxBytes ? this.#byBytes : this.#byEntries
      const idlest = this.#recency.oldest as MemorySpace
      const heaviest = heap.heaviest as MemorySpace
      let space = now - idlest.usedAt >= IDLE_MS ? idlest : heaviest
      if (space.recency.oldest === added) space = heap.secondHeaviest as MemorySpace
      this.#remove(space, space.recency.oldest as Item)
    }
  }

  /** Looks at one entry. Light tenants' expired entries would otherwise displace a heavy tenant's live ones. */
  #removeExpired (added: Item, now: number): boolean {
    const space = this.#nextToCheck ?? this.#recency.oldest
    this.#nextToCheck = space?.newer
    const item = space?.recency.oldest
    if (space === undefined || item === undefined || item === added || item.expiresAt > now) return false
    this.#remove(space, item)
    return true
  }

  #addSpace (name: string): MemorySpace {
    const space = new MemorySpace(name)
    this.#spaces.set(space.name, space)
    this.#recency.add(space)
    this.#bytes += space.bytes
    return space
  }

  #remove (space: MemorySpace, item: Item): void {
    space.remove(item)
    this.#entries--
    this.#bytes -= item.bytes
    if (space.items.size > 0) return this.#reorder(space)
    if (this.#nextToCheck === space) this.#nextToCheck = space.newer
    this.#spaces.delete(space.name)
    this.#recency.remove(space)
    this.#byEntries.remove(space)
    this.#byBytes.remove(space)
    this.#bytes -= space.bytes
  }

  #markAsUsed (space: MemorySpace, now: number): void {
    space.usedAt = now
    this.#recency.markAsUsed(space)
  }

  #reorder (space: MemorySpace): void {
    this.#byEntries.update(space)
    this.#byBytes.update(space)
  }
}
