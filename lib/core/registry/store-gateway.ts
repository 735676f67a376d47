import type { Awaitable } from '../../shared/awaitable.js'
import { isObject, option } from '../../shared/checks.js'
import { closed, TenancyError } from '../../shared/errors.js'
import type { TenantKey } from '../../shared/tenant.js'
import { withDeadline } from '../../shared/time.js'
import { getFindByKeys } from './find-by-keys.js'
import type { FoundTenant, StoreContext, StorePage, StoreWatcher, TenantRecord, TenantStore } from './store.js'

/** The time limit of every call but a lookup, which has a shorter one. */
const TIMEOUT = 8000
const WRITES = ['insert', 'update', 'remove'] as const

/** The cause of a call's failure if the store took too long. */
export class StoreTimeout extends Error {}

export function storeUnavailable (cause: unknown): TenancyError {
  return new TenancyError('STORE_UNAVAILABLE', 'The tenant store is unavailable', { cause, retryAfter: 1 })
}

export function checkStore (store: unknown): void {
  if (!isObject(store) || typeof store.find !== 'function') {
    throw option.error('store', 'an object with a find({ by, value }) method, such as memoryStore()', store)
  }
  for (const part of [...WRITES, 'findByKeys', 'list', 'childrenOf', 'watch', 'open']) {
    option.optionalFunction(`store.${part}`, store[part])
  }
  const missing = WRITES.filter((part) => store[part] === undefined)
  if (missing.length > 0 && missing.length < WRITES.length) {
    throw new TenancyError(
      'BAD_OPTION',
      `A store that writes needs insert, update and remove. Add: ${missing.join(', ')}`
    )
  }
}

/** The only caller of the store. It gives each call a time limit and a coded error, and runs it with no tenant. */
export class StoreGateway {
  readonly writable: boolean
  readonly lists: boolean
  readonly findsChildren: boolean
  /** How many calls have succeeded. */
  answers = 0
  readonly #store: TenantStore
  readonly #detach: <T>(work: () => T) => T
  readonly #releases: Array<() => Awaitable<void>> = []
  #closed = false

  constructor (store: TenantStore, detach: <T>(work: () => T) => T) {
    this.writable = store.insert !== undefined
    this.lists = store.list !== undefined
    this.findsChildren = store.childrenOf !== undefined
    this.#store = store
    this.#detach = detach
  }

  get findsByKeys (): boolean {
    return getFindByKeys(this.#store) !== undefined
  }

  async open (context: StoreContext, watcher: StoreWatcher): Promise<void> {
    const store = this.#store
    try {
      for (const start of [() => store.open?.(context), () => store.watch?.(watcher)]) {
        const release = await this.#detach(start)
        if (typeof release === 'function') this.#releases.unshift(release)
      }
    } catch (error) {
      await this.close()
      throw error instanceof TenancyError ? error : storeUnavailable(error)
    }
  }

  async close (): Promise<void> {
    this.#closed = true
    const failures: unknown[] = []
    for (const release of this.#releases.splice(0)) {
      try {
        await release()
      } catch (error) {
        failures.push(error)
      }
    }
    if (failures.length > 0) throw storeUnavailable(failures[0])
  }

  async find (key: TenantKey, timeout: number = TIMEOUT): Promise<FoundTenant | null> {
    try {
      return await this.#call(() => this.#store.find(key), timeout) ?? null
    } catch (error) {
      // A store's error becomes an outage, so that it is never mistaken for "not found" or "suspended".
      throw error instanceof TenancyError && error.statusCode !== 503 ? storeUnavailable(error) : error
    }
  }

  /** Finds several keys for work that nobody waits for, so its time limit does not keep the process alive. */
  async findInBackground (
    keys: readonly TenantKey[],
    timeout: number
  ): Promise<ReadonlyArray<FoundTenant | null | undefined>> {
    const store = this.#store
    const find = async (): Promise<ReadonlyArray<FoundTenant | null | undefined>> => {
      const findByKeys = getFindByKeys(store)
      if (findByKeys === undefined) return await Promise.all(keys.map(async (key) => await store.find(key)))
      const found = await findByKeys(keys)
      if (Array.isArray(found) && found.length === keys.length) return found
      throw new Error("The store's findByKeys() must return an array with one result for each key, null if it has none")
    }
    return await this.#call(find, timeout, { ref: false })
  }

  async list (page: StorePage): Promise<readonly FoundTenant[]> {
    if (this.#store.list === undefined) {
      throw new TenancyError('UNSUPPORTED', 'This store cannot list tenants. Give it a list({ after, limit }) method')
    }
    return await this.#call(() => this.#store.list?.(page)) ?? []
  }

  async childrenOf (parentIds: readonly string[]): Promise<readonly FoundTenant[]> {
    return await this.#call(() => this.#store.childrenOf?.(parentIds)) ?? []
  }

  async insert (record: TenantRecord, notice: string): Promise<void> {
    await this.#write(() => this.#store.insert?.(record, notice))
  }

  async update (
    id: string,
    change: (record: TenantRecord) => TenantRecord,
    notice?: string
  ): Promise<TenantRecord | null> {
    return await this.#write(() => this.#store.update?.(id, change, notice)) ?? null
  }

  async remove (id: string, notice: string): Promise<void> {
    await this.#write(() => this.#store.remove?.(id, notice))
  }

  assertWritable (): void {
    if (this.writable) return
    throw new TenancyError(
      'UNSUPPORTED',
      'This store is read-only. Change the tenant where the store reads it, or use a store that writes'
    )
  }

  async #write<T> (work: () => Awaitable<T>): Promise<T> {
    this.assertWritable()
    return await this.#call(work)
  }

  async #call<T> (work: () => Awaitable<T>, timeout: number = TIMEOUT, timer?: { ref: boolean }): Promise<T> {
    if (this.#closed) throw closed()
    const expired = (): Error => new StoreTimeout(`The store did not answer in ${Math.round(timeout)} ms`)
    try {
      const result = await this.#detach(() => withDeadline(work(), timeout, expired, timer))
      this.answers++
      return result
    } catch (error) {
      throw error instanceof TenancyError ? error : storeUnavailable(error)
    }
  }
}
