import type { FastifyBaseLogger } from 'fastify'
import { assertLive, type PluginApi, type ResourceOwner, type Scope } from '../../core/plugin-api/index.js'
import type { Awaitable } from '../../shared/awaitable.js'
import { input } from '../../shared/checks.js'
import type { CacheDriver, CacheEntry } from './driver.js'
import { checkKey, checkOptions, decode, encode, type CacheSetOptions, type EntryOptions } from './entries.js'
import type { KeySpaces } from './key-spaces.js'
import type { Load, Loads } from './loads.js'

/** Values are copied going in and coming out, as by `structuredClone`. */
export interface Cache {
  /** A prefix that is unique to this tenant. Use it to keep tenants' keys apart in a cache of your own. */
  readonly prefix: string
  /** `undefined` on a miss. */
  get<T = unknown> (key: string): Promise<T | undefined>
  has (key: string): Promise<boolean>
  set (key: string, value: unknown, options?: CacheSetOptions): Promise<void>
  /** Resolves to whether there was such a key. */
  delete (key: string): Promise<boolean>
  /**
   * Callers in this process that miss the same key share one run of the factory. A failure or `undefined` is not
   * stored. If only the storing fails, the result is still returned.
   */
  getOrSet<T> (key: string, factory: () => Awaitable<T>, options?: CacheSetOptions): Promise<T>
  deleteByTag (tag: string): Promise<void>
  /** Empties this tenant's cache alone. */
  clear (): Promise<void>
}

/** What all views of one app's cache share. */
export interface CacheBackend {
  readonly driver: CacheDriver
  readonly loads: Loads
  readonly maxValueBytes: number
  readonly keySpaces: KeySpaces
  readonly runInScope: PluginApi['runInScope']
  readonly log: FastifyBaseLogger
  /** Whether the last result of a factory could not be stored. Only the first failure in a row is logged. */
  isStoringFailing: boolean
}

export class CacheView implements Cache {
  readonly #backend: CacheBackend
  readonly #owner: ResourceOwner

  constructor (backend: CacheBackend, owner: ResourceOwner) {
    this.#backend = backend
    this.#owner = owner
  }

  get prefix (): string {
    return this.#backend.keySpaces.getPrefix(this.#owner.scope())
  }

  async get<T> (key: string): Promise<T | undefined> {
    const bytes = await this.#backend.driver.get(this.#getSpace(), checkKey('The key', key))
    return bytes === undefined ? undefined : decode(bytes)
  }

  async has (key: string): Promise<boolean> {
    return await this.#backend.driver.has(this.#getSpace(), checkKey('The key', key))
  }

  async set (key: string, value: unknown, options: CacheSetOptions = {}): Promise<void> {
    const space = this.#getSpace()
    const { ttl, tags } = checkOptions(options)
    const entry = { ttl, tags, value: encode(value, this.#backend.maxValueBytes) }
    this.#backend.loads.drop(space, checkKey('The key', key))
    await this.#backend.driver.set(space, key, entry)
  }

  async delete (key: string): Promise<boolean> {
    const space = this.#getSpace()
    this.#backend.loads.drop(space, checkKey('The key', key))
    return await this.#backend.driver.delete(space, key)
  }

  async getOrSet<T> (key: string, factory: () => Awaitable<T>, options: CacheSetOptions = {}): Promise<T> {
    const scope = this.#owner.scope()
    const space = this.#backend.keySpaces.getSpace(scope)
    input.function('The factory', factory)
    const checked = checkOptions(options)
    const load =
      this.#backend.loads.get(space, checkKey('The key', key)) ?? this.#load(scope, space, key, factory, checked)
    const bytes = await load.result
    return bytes === undefined ? undefined as T : decode(bytes)
  }

  async deleteByTag (tag: string): Promise<void> {
    const space = this.#getSpace()
    this.#backend.loads.dropTagged(space, checkKey('The tag', tag))
    await this.#backend.driver.deleteByTag(space, tag)
  }

  async clear (): Promise<void> {
    const space = this.#getSpace()
    this.#backend.loads.dropAll(space)
    await this.#backend.driver.clear(space)
  }

  #getSpace (): string {
    return this.#backend.keySpaces.getSpace(this.#owner.scope())
  }

  #load (scope: Scope | null, space: string, key: string, factory: () => unknown, options: EntryOptions): Load {
    const { driver, loads, maxValueBytes } = this.#backend
    const isCurrent = (): boolean => loads.get(space, key) === load
    const fill = async (): Promise<Buffer | undefined> => {
      const cached = await driver.get(space, key)
      if (cached !== undefined) return cached
      // The factory runs as the cache's own tenant. Otherwise it could store the current tenant's data here.
      const made = await this.#backend.runInScope(scope, async () => await factory())
      if (made === undefined) return undefined
      const value = encode(made, Infinity)
      if (scope !== null) assertLive(scope)
      if (isCurrent() && value.length <= maxValueBytes) await this.#tryToStore(space, key, { ...options, value })
      return value
    }
    const load: Load = { tags: options.tags, result: fill().finally(() => { if (isCurrent()) loads.drop(space, key) }) }
    loads.add(space, key, load)
    return load
  }

  async #tryToStore (space: string, key: string, entry: CacheEntry): Promise<void> {
    const backend = this.#backend
    try {
      await backend.driver.set(space, key, entry)
      backend.isStoringFailing = false
    } catch (err) {
      if (!backend.isStoringFailing) backend.log.warn({ err }, 'the cache could not store the result of a factory')
      backend.isStoringFailing = true
    }
  }
}
