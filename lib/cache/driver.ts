import type { Awaitable } from '../stores/store.js'

export interface CacheEntry {
  readonly value: Buffer
  /** Milliseconds, or `undefined` to keep it until it is evicted. */
  readonly ttl: number | undefined
  readonly tags: readonly string[]
}

/** Keeps bytes in spaces that have nothing to do with each other. Keys and tags have been checked. */
export interface CacheDriver {
  get (space: string, key: string): Awaitable<Buffer | undefined>
  has (space: string, key: string): Awaitable<boolean>
  set (space: string, key: string, entry: CacheEntry): Awaitable<void>
  delete (space: string, key: string): Awaitable<boolean>
  deleteByTag (space: string, tag: string): Awaitable<void>
  clear (space: string): Awaitable<void>
}
