import { performance } from 'node:perf_hooks'
import { LRUCache } from 'lru-cache'
import type { Kernel } from '../../core/kernel.js'
import type { ScopeState } from '../../core/scope/state.js'
import { TenancyError, toError } from '../../shared/errors.js'
import { COMMON_ID } from '../../shared/names.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { findSharedTablesKey } from '../isolation/strategies.js'
import type { Location } from '../location.js'

/** Whose rows a scope sees in the tables with sharing. If neither field is set, it sees only its tenant's. */
export interface ReadAccess {
  /** Tenant ids, as a Postgres array. */
  readonly ids?: string
  /** Why the ids are unknown. Statements that use a table with sharing fail with it, and other statements still run. */
  readonly error?: Error
}

/** Identifies the row-mode tables that hold a tenant's rows. It is `null` for a schema or a database tenant. */
type TablesKey = string | null

interface TenantSet {
  /** The elements of a Postgres array. */
  readonly ids: string
  /** For each set of tables that any of the tenants uses, the id of one such tenant. */
  readonly examples: ReadonlyMap<TablesKey, string>
}

const MAX_CACHED_KEYS = 100_000
/** The key of a tenant with no placement. No notification comes when it gets one, so this key is cached briefly. */
const NO_PLACEMENT = ''
const NO_PLACEMENT_TTL_MS = 1000
/** For when the notification of a move is lost. */
const KEY_TTL_MS = 30_000

const toArrayElement = (id: string): string => `"${id.replace(/["\\]/g, '\\$&')}"`

export function splitFamily (reason: string): TenancyError {
  return new TenancyError(
    'SPLIT_FAMILY',
    `Tenants can share rows only if all have row isolation, on one server and in one schema. ${reason}`
  )
}

/**
 * Turns the ids that a sharing model returns into the setting that the sharing policy reads. It first checks that all
 * those tenants use the same tables, because a query would otherwise miss some of their rows without an error.
 */
export class ReadableTenants {
  readonly #kernel: Kernel
  readonly #cluster: Cluster
  readonly #keys = new LRUCache<string, { key: TablesKey }>({ maxSize: MAX_CACHED_KEYS, sizeCalculation: () => 1 })
  /** A family's ids are the same array for as long as they are cached, so its tenants share one entry. */
  readonly #sets = new WeakMap<readonly string[], { set: Promise<TenantSet>, expiresAt: number }>()

  constructor (kernel: Kernel, cluster: Cluster) {
    this.#kernel = kernel
    this.#cluster = cluster
    // A tenant can move, and a new tenant can take a purged tenant's id.
    kernel.members.listeners.push((id) => {
      if (id !== undefined) this.#keys.delete(id)
      else if (this.#keys.size > 0) this.#keys.clear()
    })
  }

  /** Returns `undefined` if the scope is known to read only its tenant's rows. The promise never rejects. */
  find (state: ScopeState, location: Location): Promise<ReadAccess> | undefined {
    return this.#kernel.sharing
      .findReadableIds(state)
      ?.then(async (ids) => await this.#toReadAccess(state.requireTenant().tenant.id, location, ids))
      .catch((thrown: unknown) => ({ error: toError(thrown, 'A sharing model') }))
  }

  async #toReadAccess (ownId: string, location: Location, ids: readonly string[]): Promise<ReadAccess> {
    if (ids.every((id) => id === ownId)) return {}
    const ownKey = findSharedTablesKey(location)
    if (ownKey === null) throw splitFamily(`This tenant has a ${location.isolation} of its own`)
    const set = await this.#getSet(ids)
    for (const [key, id] of set.examples) {
      if (key !== ownKey && key !== NO_PLACEMENT) throw splitFamily(`The rows of the tenant ${quote(id)} are elsewhere`)
    }
    return { ids: `{${toArrayElement(ownId)},${set.ids}}` }
  }

  async #getSet (ids: readonly string[]): Promise<TenantSet> {
    const now = performance.now()
    const cached = this.#sets.get(ids)
    if (cached !== undefined && cached.expiresAt > now) return await cached.set
    const set = this.#loadSet(ids)
    this.#sets.set(ids, { set, expiresAt: now + NO_PLACEMENT_TTL_MS })
    set.catch(() => this.#sets.delete(ids))
    return await set
  }

  async #loadSet (ids: readonly string[]): Promise<TenantSet> {
    const tenantIds = ids.filter((id) => id !== COMMON_ID)
    const entries = new Map(tenantIds.map((id) => [id, this.#keys.get(id)]))
    const uncached = tenantIds.filter((id) => entries.get(id) === undefined)
    const { epoch } = this.#kernel.members
    const loaded = uncached.length === 0 ? [] : await this.#cluster.placements.listReady(uncached)
    const placements = new Map(loaded.map((placement) => [placement.tenantId, placement]))
    // If a tenant changed during the query, the result may be stale already. It is then used, but not cached.
    const isCacheable = epoch === this.#kernel.members.epoch
    for (const id of uncached) {
      const placement = placements.get(id)
      const entry = { key: placement === undefined ? NO_PLACEMENT : findSharedTablesKey(placement) }
      entries.set(id, entry)
      if (isCacheable) this.#keys.set(id, entry, { ttl: placement === undefined ? NO_PLACEMENT_TTL_MS : KEY_TTL_MS })
    }
    const examples = new Map<TablesKey, string>()
    for (const [id, entry] of entries) if (entry !== undefined) examples.set(entry.key, id)
    return { ids: ids.map(toArrayElement).join(), examples }
  }
}
