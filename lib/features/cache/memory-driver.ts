import { performance } from 'node:perf_hooks'
import { LRUCache } from 'lru-cache'
import type { CacheDriver, CacheEntry } from './driver.js'

/** All the entries of one space, or those that have one tag. A group exists only while it has an entry. */
interface Group {
  /** The space, or `space + tag`. */
  readonly name: string
  /** Many groups have a single key, which is kept without a set to save memory. */
  keys: string | Set<string>
}

interface Item {
  readonly value: Buffer
  readonly expiresAt: number
  readonly groups: readonly Group[]
}

// The most memory that V8 takes apart from text and values, as measured on 64-bit Node 20 and 24.
/** An entry's objects, and its place in the LRU cache's map. */
const ENTRY_BYTES = 400
/** An entry's place in one group. The worst case is a group of two entries, who share the cost of a set. */
const MEMBER_BYTES = 176
/** The LRU cache allocates this much at the start for each entry that it may hold. */
const SLOT_BYTES = 32

/** V8 stores a string with two bytes for each character, unless all of them fit in one. */
const measureText = (text: string): number => text.length * (Buffer.byteLength(text) === text.length ? 1 : 2)

/** A string that was cut from a longer one keeps all of that in memory. A copy does not. */
const copyText = (text: string): string => Buffer.from(text).toString()

/** The serializer's buffer can have as much unused memory again behind the value. */
function copyBytes (bytes: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length)
  bytes.copy(copy)
  return copy
}

function measureItem ({ value, groups }: Item, key: string): number {
  const ofGroups = groups.reduce((sum, { name }) => sum + MEMBER_BYTES + measureText(name), 0)
  return ENTRY_BYTES + measureText(key) + value.length + ofGroups
}

/** Keeps all tenants' entries in one LRU cache, so that the limits hold however many tenants there are. */
export class MemoryDriver implements CacheDriver {
  readonly #items: LRUCache<string, Item>
  readonly #groups = new Map<string, Group>()

  constructor (maxEntries: number, maxBytes: number) {
    const max = Math.min(maxEntries, Math.ceil(maxBytes / (ENTRY_BYTES + MEMBER_BYTES)))
    const maxSize = maxBytes - max * SLOT_BYTES
    this.#items = new LRUCache({
      max,
      maxSize,
      // An entry that is larger than the whole cache is kept alone. Otherwise `set` would succeed and store nothing.
      sizeCalculation: (item, key) => Math.min(measureItem(item, key), maxSize),
      dispose: (item, key) => { for (const group of item.groups) this.#leaveGroup(group, key) }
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

  set (space: string, key: string, { value, ttl = Infinity, tags }: CacheEntry): void {
    const fullKey = copyText(space + key)
    this.#items.delete(fullKey)
    const groups = ['', ...new Set(tags)].map((tag) => this.#joinGroup(space + tag, fullKey))
    this.#items.set(fullKey, { value: copyBytes(value), expiresAt: performance.now() + ttl, groups })
  }

  delete (space: string, key: string): boolean {
    return this.has(space, key) && this.#items.delete(space + key)
  }

  deleteByTag (space: string, tag: string): void {
    this.#deleteGroup(space + tag)
  }

  clear (space: string): void {
    this.#deleteGroup(space)
  }

  #deleteGroup (name: string): void {
    const keys = this.#groups.get(name)?.keys ?? []
    for (const key of typeof keys === 'string' ? [keys] : [...keys]) this.#items.delete(key)
  }

  #joinGroup (name: string, key: string): Group {
    let group = this.#groups.get(name)
    if (group === undefined) {
      group = { name: copyText(name), keys: key }
      this.#groups.set(group.name, group)
    } else if (typeof group.keys === 'string') {
      group.keys = new Set([group.keys, key])
    } else {
      group.keys.add(key)
    }
    return group
  }

  #leaveGroup (group: Group, key: string): void {
    const { keys } = group
    if (typeof keys === 'string') this.#groups.delete(group.name)
    else if (keys.delete(key) && keys.size === 1) for (const last of keys) group.keys = last
  }
}
