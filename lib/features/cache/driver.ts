import type { Awaitable } from '../../shared/awaitable.js'

export interface CacheEntry {
  readonly value: Buffer
  /** Milliseconds, or `undefined` to keep it until it is evicted. */
  readonly ttl: number | undefined
  readonly tags: readonly string[]
}

/**
 * Stores bytes in separate key spaces. A space stands for one tenant, or for the central site. No space's name is a
 * prefix of another's, so `space + key` is unique. Keys and tags have already been checked.
 */
export interface CacheDriver {
  /** `undefined` on a miss. */
  get (space: string, key: string): Awaitable<Buffer | undefined>
  has (space: string, key: string): Awaitable<boolean>
  /** Replaces the key's value, its time to live and its tags. */
  set (space: string, key: string, entry: CacheEntry): Awaitable<void>
  /** Returns whether there was such a key. */
  delete (space: string, key: string): Awaitable<boolean>
  deleteByTag (space: string, tag: string): Awaitable<void>
  /** Also runs when a tenant is purged. */
  clear (space: string): Awaitable<void>
}
