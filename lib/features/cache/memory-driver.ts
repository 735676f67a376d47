import { performance } from 'node:perf_hooks'
import { LRUCache } from 'lru-cache'
import type { CacheDriver, CacheEntry } from './driver.js'

interface Item extends CacheEntry {
  readonly space: string
  readonly expiresAt: number
}

/** One space's keys, and the keys under each of its tags. It exists only while it has a key. */
interface Index {
  readonly keys: Set<string>
  readonly tagged: Map<string, Set<string>>
}

/** The approximate memory that indexing one key or tag takes. */
const OVERHEAD_BYTES = 128

/** Keeps all tenants' entries in one LRU cache, so that the limits hold however many tenants there are. */
export class MemoryDriver implements CacheDriver {
  readonly #items: LRUCache<string, Item>
  readonly #indexes = new Map<string, Index>()

  constructor (maxEntries: number, maxBytes: number) {
    this.#items = new LRUCache({
      max: maxEntries,
      maxSize: maxBytes,
      sizeCalculation: ({ value, tags }, key) =>
        [key, ...tags].reduce((sum, text) => sum + text.length + OVERHEAD_BYTES, value.length),
      dispose: (item, key) => this.#unindex(item, key)
    })
  }

  get (space: string, key: string): Buffer | undefined {
    const item = this.#items.get(space + key)
    if (item === undefined || item.expiresAt > performance.now()) return item?.value
    this.#items.delete(space + key)
    return undefined
  }

  has (space: string, key: string): boolean {
    return this.get(space, key) !== undefined
  }

  set (space: string, key: string, entry: CacheEntry): void {
    const fullKey = space + key
    this.#items.delete(fullKey)
    this.#items.set(fullKey, { ...entry, space, expiresAt: performance.now() + (entry.ttl ?? Infinity) })
    if (!this.#items.has(fullKey)) return
    const index: Index = this.#indexes.get(space) ?? { keys: new Set(), tagged: new Map() }
    this.#indexes.set(space, index)
    index.keys.add(fullKey)
    for (const tag of entry.tags) index.tagged.set(tag, (index.tagged.get(tag) ?? new Set<string>()).add(fullKey))
  }

  delete (space: string, key: string): boolean {
    return this.has(space, key) && this.#items.delete(space + key)
  }

  deleteByTag (space: string, tag: string): void {
    for (const key of this.#indexes.get(space)?.tagged.get(tag) ?? []) this.#items.delete(key)
  }

  clear (space: string): void {
    for (const key of this.#indexes.get(space)?.keys ?? []) this.#items.delete(key)
  }

  #unindex ({ space, tags }: Item, key: string): void {
    const index = this.#indexes.get(space)
    if (index === undefined) return
    index.keys.delete(key)
    if (index.keys.size === 0) this.#indexes.delete(space)
    for (const tag of tags) {
      const keys = index.tagged.get(tag)
      keys?.delete(key)
      if (keys?.size === 0) index.tagged.delete(tag)
    }
  }
}
