import { performance } from 'node:perf_hooks'
import { LRUCache } from 'lru-cache'
import type { Tenant } from '../../../shared/tenant.js'
import type { LookupCacheOptions, Lookups } from '../lookups.js'
import type { StoreGateway } from '../store-gateway.js'
import { findGenerations } from './descendants.js'

interface Family {
  /** Every member, whatever its status, because a change to any of them may change the family. */
  readonly all: ReadonlySet<string>
  readonly served: readonly string[]
  readonly expiresAt: number
}

/** Collects the ids that change while a family is being read. `true` means that any tenant may have changed. */
interface PendingLoad {
  changed: Set<string> | true
}

const MIN_CACHED_IDS = 100_000

/** A bounded cache of the members of each family. */
export class Members {
  /** Goes up with every change to any tenant. */
  epoch = 0
  /** Each listener is called with the id of every tenant that changes, and with `undefined` when any may have. */
  readonly listeners: Array<(id: string | undefined) => unknown> = []
  readonly #store: StoreGateway
  readonly #lookups: Lookups
  readonly #ttl: number
  readonly #known: LRUCache<string, Family>
  readonly #inFlight = new Map<string, Promise<Family>>()
  readonly #pending = new Set<PendingLoad>()

  constructor (store: StoreGateway, lookups: Lookups, { max, ttl }: Required<LookupCacheOptions>) {
    this.#store = store
    this.#lookups = lookups
    this.#ttl = ttl
    this.#known = new LRUCache({ maxSize: Math.max(max, MIN_CACHED_IDS), sizeCalculation: (family) => family.all.size })
  }

  /**
   * The ids of the members that are neither deleted nor provisioning. While it is cached, it is the same frozen array.
   */
  async list (familyRoot: Tenant): Promise<readonly string[]> {
    const known = this.#known.get(familyRoot.id)
    if (known !== undefined && known.expiresAt > performance.now()) return known.served
    const loading: Promise<Family> = this.#inFlight.get(familyRoot.id) ?? this.#load(familyRoot).finally(() => {
      if (this.#inFlight.get(familyRoot.id) === loading) this.#inFlight.delete(familyRoot.id)
    })
    this.#inFlight.set(familyRoot.id, loading)
    return (await loading).served
  }

  /**
   * `newParentId` is the tenant's new parent, or `null` if the change set none. Any other value means that it is
   * unknown.
   */
  changed (id: string, newParentId: unknown): void {
    if (newParentId !== null && typeof newParentId !== 'string') return this.reset()
    this.epoch++
    this.#inFlight.clear()
    for (const listener of this.listeners) listener(id)
    const ids = [id, newParentId ?? id]
    for (const { changed } of this.#pending) if (changed !== true) ids.forEach((each) => changed.add(each))
    const outdated = [...this.#known.entries()].filter(([, family]) => ids.some((each) => family.all.has(each)))
    for (const [rootId] of outdated) this.#known.delete(rootId)
  }

  reset (): void {
    this.epoch++
    this.#inFlight.clear()
    for (const listener of this.listeners) listener(undefined)
    if (this.#known.size > 0) this.#known.clear()
    for (const load of this.#pending) load.changed = true
  }

  async #load (familyRoot: Tenant): Promise<Family> {
    const load: PendingLoad = { changed: new Set() }
    this.#pending.add(load)
    try {
      // The root is read again, because the caller's record may predate the changes that this load collects.
      const current = (await this.#lookups.fresh(familyRoot.id))?.tenant ?? null
      const tenants = current === null ? [] : [current, ...(await findGenerations(this.#store, current)).flat()]
      const family: Family = {
        all: new Set([familyRoot.id, ...tenants.map(({ id }) => id)]),
        served: Object.freeze(
          tenants.filter(({ status }) => status !== 'deleted' && status !== 'provisioning').map(({ id }) => id)
        ),
        expiresAt: performance.now() + this.#ttl
      }
      if (load.changed !== true && ![...load.changed].some((id) => family.all.has(id))) {
        this.#known.set(familyRoot.id, family)
      }
      return family
    } finally {
      this.#pending.delete(load)
    }
  }
}
