import type { FastifyBaseLogger } from 'fastify'
import type { Awaitable } from '../../shared/awaitable.js'
import type { TenantId, TenantKey, TenantStatus } from '../../shared/tenant.js'

/** What `find` and `list` return. A row of your own table will do: fields not named here are dropped. */
export interface FoundTenant {
  readonly id: TenantId
  readonly slug?: string | null
  readonly domains?: readonly string[] | null
  /** `active` when missing. An unknown status is refused. */
  readonly status?: string | null
  readonly type?: string | null
  readonly parentId?: TenantId | null
  readonly sharing?: string | null
  readonly data?: unknown
  readonly createdAt?: string | Date | null
  readonly updatedAt?: string | Date | null
}

/** What the registry writes: plain JSON, which a writable store gives back whole. */
export interface TenantRecord extends FoundTenant {
  readonly id: string
  readonly slug: string
  readonly domains: readonly string[]
  /** `purged` marks the empty record that keeps a purged tenant's id from being used again. */
  readonly status: TenantStatus | 'purged'
  readonly type: string | null
  readonly parentId: string | null
  readonly sharing: string
  readonly data: Readonly<Record<string, unknown>>
  readonly createdAt: string | null
  readonly updatedAt: string | null
  /**
   * The names that this tenant holds, as `slug:acme` and `domain:acme.example`. No two records may share one.
   * A record is found by a slug or domain only while it holds that claim and has that slug or domain.
   */
  readonly claims: readonly string[]
  /** The registry's private data, which has its own version. A store keeps it as it is. */
  readonly bookkeeping: unknown
}

export interface StorePage {
  /** Only ids that sort after this one. */
  readonly after?: string
  readonly limit: number
  /** A store may ignore this filter: the registry applies it again. */
  readonly status?: readonly TenantStatus[]
}

export interface StoreWatcher {
  /** One tenant was added, changed or removed. `notice` is the text that came with the write, if any did. */
  changed (id: TenantId, notice?: string): void
  /** Changes may have been missed, as after a reconnect. */
  reset (): void
}

export interface StoreContext {
  readonly namespace: string
  readonly log: FastifyBaseLogger
}

/**
 * Where tenants are kept. Only `find` is required; `insert`, `update` and `remove` come together or not at all.
 * Each write may carry a `notice` of under 1 kB, which goes to every watcher once the write is visible.
 * A write with no notice changes only bookkeeping, and need not be announced.
 */
export interface TenantStore {
  /** Throw when the answer is unknown. `null` means that there is no such tenant, and is cached. */
  find (key: TenantKey): Awaitable<FoundTenant | null | undefined>
  /** Ordered by id, in any order that is the same on every call. A page shorter than `limit` is the last. */
  list? (page: StorePage): Awaitable<readonly FoundTenant[]>
  /**
   * Every tenant whose `parentId` is one of these, in any order. Without it, a family is found by listing all tenants.
   */
  childrenOf? (parentIds: readonly string[]): Awaitable<readonly FoundTenant[]>
  /** Throws `FST_TENANCY_CONFLICT`, and writes nothing, if the id or any claim is taken. */
  insert? (record: TenantRecord, notice?: string): Awaitable<void>
  /**
   * Replaces a record with `change(record)` atomically, and returns the result, or `null` if there is no such id.
   * `change` may be called again on a retry. If it throws, or returns the record that it was given, nothing is
   * written or announced. A taken claim is a conflict, as in `insert`.
   */
  update? (id: string, change: (record: TenantRecord) => TenantRecord, notice?: string): Awaitable<TenantRecord | null>
  /** Removes the record and its claims. A missing id is no error. */
  remove? (id: string, notice?: string): Awaitable<void>
  /** Starts listening for changes. Resolves, once it is listening, to a function that stops it. */
  watch? (watcher: StoreWatcher): Awaitable<() => Awaitable<void>>
  /**
   * Called when an app boots. Resolves to a function that releases what this call acquired, which runs when that app
   * closes.
   */
  open? (context: StoreContext): Awaitable<() => Awaitable<void>>
}

/** A store that can find several tenants with one call. */
export interface BatchingStore extends TenantStore {
  /**
   * What `find` would return for each key, in the order of the keys. The lookup cache refreshes up to 200 keys with one
   * call. Without this method, it calls `find` for each.
   */
  findByKeys (keys: readonly TenantKey[]): Awaitable<ReadonlyArray<FoundTenant | null | undefined>>
}
