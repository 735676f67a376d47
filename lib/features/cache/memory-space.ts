// The entries of one tenant in the memory cache, and an estimate of the memory that they take.
import type { CacheEntry } from './driver.js'
import { RecencyList, type Linked } from './recency-list.js'

/** The entries that have one tag. A group exists only while it has an entry. */
interface Group {
  readonly tag: string
  /** Many groups have a single key, which is kept without a set to save memory. */
  keys: string | Set<string>
}

export interface Item extends Linked<Item> {
  readonly key: string
  readonly value: Buffer
  readonly expiresAt: number
  readonly groups: readonly Group[]
  readonly bytes: number
}

// The most memory that V8 takes apart from text and values, as measured on 64-bit Node 20 and 24.
/** An entry's objects, and its place in its space's map. */
const ENTRY_BYTES = 480
/** An entry's place in one group. The worst case is a group of two entries, who share the cost of a set. */
const MEMBER_BYTES = 176
/** A space's objects and maps, and its places in the driver's map and heaps. */
const SPACE_BYTES = 800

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

export class MemorySpace implements Linked<MemorySpace> {
  readonly name: string
  readonly items = new Map<string, Item>()
  readonly recency = new RecencyList<Item>()
  bytes: number
  /** A value of `performance.now()`. */
  usedAt = 0
  older: MemorySpace | undefined
  newer: MemorySpace | undefined
  readonly #groups = new Map<string, Group>()

  constructor (name: string) {
    this.name = copyText(name)
    this.bytes = SPACE_BYTES + measureText(name)
  }

  /** The key must not be in the space. */
  add (givenKey: string, { value, ttl = Infinity, tags }: CacheEntry, now: number): Item {
    const key = copyText(givenKey)
    const groups = [...new Set(tags)].map((tag) => this.#joinGroup(tag, key))
    const ofGroups = groups.reduce((sum, { tag }) => sum + MEMBER_BYTES + measureText(tag), 0)
    const bytes = ENTRY_BYTES + measureText(key) + value.length + ofGroups
    const item: Item = {
      key, value: copyBytes(value), expiresAt: now + ttl, groups, bytes, older: undefined, newer: undefined
    }
    this.items.set(key, item)
    this.recency.add(item)
    this.bytes += bytes
    return item
  }

  remove (item: Item): void {
    this.items.delete(item.key)
    this.recency.remove(item)
    this.bytes -= item.bytes
    for (const group of item.groups) this.#leaveGroup(group, item.key)
  }

  listByTag (tag: string): Item[] {
    const keys = this.#groups.get(tag)?.keys ?? []
    return (typeof keys === 'string' ? [keys] : [...keys]).flatMap((key) => this.items.get(key) ?? [])
  }

  #joinGroup (tag: string, key: string): Group {
    let group = this.#groups.get(tag)
    if (group === undefined) {
      group = { tag: copyText(tag), keys: key }
      this.#groups.set(group.tag, group)
    } else if (typeof group.keys === 'string') {
      group.keys = new Set([group.keys, key])
    } else {
      group.keys.add(key)
    }
    return group
  }

  #leaveGroup (group: Group, key: string): void {
    const { keys } = group
    if (typeof keys === 'string') this.#groups.delete(group.tag)
    else if (keys.delete(key) && keys.size === 1) for (const last of keys) group.keys = last
  }
}
