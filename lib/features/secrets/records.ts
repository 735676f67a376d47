import { LRUCache } from 'lru-cache'
import type { Kernel } from '../../core/kernel.js'
import { LookupQueue } from '../../core/registry/lookup-queue.js'
import { isPurged, readBookkeeping, toTenant } from '../../core/registry/record.js'
import type { FoundTenant, TenantRecord } from '../../core/registry/store.js'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import { tenantNotFound } from '../../shared/errors.js'
import { readCiphertexts, withCiphertexts, type Ciphertexts } from './stored.js'

const MAX_CACHED_TENANTS = 10_000
const MAX_CACHED_BYTES = 16 * 1024 * 1024
/** Roughly what a map's entry takes besides its text. */
const ENTRY_BYTES = 100

/** To change nothing, it returns the map that it was given. It may be called several times for one write. */
export type Edit = (ciphertexts: Ciphertexts) => Ciphertexts

interface Cached {
  readonly handle: TenantHandle
  /** The handle's generation before the store was asked, so that a change during the read outdates the answer. */
  readonly generation: number
  readonly ciphertexts: Promise<Ciphertexts>
}

function countBytes (ciphertexts: Ciphertexts): number {
  return [...ciphertexts].reduce((sum, [name, text]) => sum + name.length + text.length + ENTRY_BYTES, ENTRY_BYTES)
}

/**
 * Throws unless the record is the handle's tenant's. `isShared` says that lookups give out this handle. A purge, and
 * the undoing of a creation, use a handle of their own. Only such a handle reaches the secrets once a purge has begun.
 */
function assertOwnRecord (found: FoundTenant, handle: TenantHandle, isShared: boolean): void {
  const { incarnation, purging } = readBookkeeping(found)
  if (incarnation !== handle.incarnation || (isShared && purging === true)) throw tenantNotFound()
}

/** A process that misses the notification notices a change by `updatedAt`, so that must differ whatever the clock. */
function advanceUpdatedAt (record: TenantRecord): TenantRecord {
  const previous = Date.parse(toTenant(record).updatedAt ?? '') || 0
  return { ...record, updatedAt: new Date(Math.max(Date.now(), previous + 1)).toISOString() }
}

/** Reads and writes the ciphertexts in tenants' records, and caches those of the tenants that read theirs. */
export class SecretRecords {
  readonly #kernel: Kernel
  readonly #queue: LookupQueue
  readonly #cache = new LRUCache<string, Cached>({ max: MAX_CACHED_TENANTS, maxSize: MAX_CACHED_BYTES })

  constructor (kernel: Kernel) {
    this.#kernel = kernel
    this.#queue = new LookupQueue(kernel.settings.lookupCache.concurrency)
  }

  /**
   * The cache here has no expiry of its own. Each read first looks the tenant up, and any change that the lookup cache
   * has noticed has advanced the handle's generation.
   */
  async read (handle: TenantHandle): Promise<Ciphertexts> {
    const entry = await this.#kernel.lookups.find({ by: 'id', value: handle.tenant.id })
    handle.assertLive()
    const ciphertexts = await (entry?.handle === handle ? this.#readCached(handle) : this.#load(handle, false))
    handle.assertLive()
    return ciphertexts
  }

  /** Makes the next read ask the store. */
  forget (handle: TenantHandle): void {
    this.#cache.delete(handle.tenant.id)
  }

  /** Resolves to whether anything changed. A change retires the tenant's resources in every process. */
  async write (handle: TenantHandle, edit: Edit): Promise<boolean> {
    const { lookups, writer, events, resources } = this.#kernel
    const { id } = handle.tenant
    const found = await this.#find(id)
    // This catches up with any missed notification, so that later reads agree even with a call that writes nothing.
    const isShared = (await lookups.fresh(id))?.handle === handle
    handle.assertLive()
    assertOwnRecord(found, handle, isShared)
    // The writer retires this process's resources even if nothing changes. Without this check, a resource whose `open`
    // sets a secret would be opened for every use.
    const present = readCiphertexts(found)
    if (edit(present) === present) return false

    const hasEvent = isShared && found.status !== 'provisioning'
    let previous: TenantRecord | undefined
    const record = await writer.write(id, hasEvent ? 'updated' : 'secretsChanged', handle.incarnation, (current) => {
      previous = undefined
      handle.assertLive()
      assertOwnRecord(current, handle, isShared)
      if (isPurged(current)) throw tenantNotFound()
      const before = readCiphertexts(current)
      const after = edit(before)
      if (after === before) return current
      previous = current
      return advanceUpdatedAt(withCiphertexts(current, after))
    })
    if (previous === undefined) return false
    // The writer retires the resources only of the handle that lookups give out.
    if (!isShared) resources.retire(handle)
    if (hasEvent) events.emit('updated', { tenant: toTenant(record), previous: toTenant(previous), remote: false })
    return true
  }

  #readCached (handle: TenantHandle): Promise<Ciphertexts> {
    const { tenant: { id }, generation } = handle
    const known = this.#cache.get(id)
    if (known?.handle === handle && known.generation === generation) return known.ciphertexts
    const cached: Cached = { handle, generation, ciphertexts: this.#load(handle, true) }
    this.#cache.set(id, cached, { size: ENTRY_BYTES })
    const isCurrent = (): boolean => this.#cache.peek(id) === cached
    cached.ciphertexts.then(
      // The cache takes a new size only with a new object.
      (loaded) => isCurrent() && this.#cache.set(id, { ...cached }, { size: countBytes(loaded) }),
      () => isCurrent() && this.#cache.delete(id)
    )
    return cached.ciphertexts
  }

  async #load (handle: TenantHandle, isShared: boolean): Promise<Ciphertexts> {
    const found = await this.#find(handle.tenant.id)
    assertOwnRecord(found, handle, isShared)
    return readCiphertexts(found)
  }

  async #find (id: string): Promise<FoundTenant> {
    const { store, settings: { lookupCache: { timeout } } } = this.#kernel
    await this.#queue.acquire(true, timeout)
    const found = await store.find({ by: 'id', value: id }, timeout).finally(() => this.#queue.release())
    if (found === null) throw tenantNotFound()
    return found
  }
}
