import type { FastifyRequest } from 'fastify'
import { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import type { Resolution } from '../http/identify/resolver.js'
import type { ScopeContexts } from './contexts.js'
import type { TenantLimits } from './limits.js'
import { findFamilyRoot, NO_LINEAGE, type Lineage } from './lineage.js'
import type { PendingWork } from './pending-work.js'
import type { ResourcePool, Slot } from './resource-pool.js'
import type { TenantHandle } from './tenant-handles.js'
import type { Scope } from './types.js'

export function noTenant (): TenancyError {
  return new TenancyError(
    'NO_TENANT',
    'There is no current tenant. Use a tenant route or app.tenancy.run(), or app.tenancy.central for central data'
  )
}

function outlastedClose (): TenancyError {
  return new TenancyError(
    'CLOSED',
    'The app has closed, and this work outlasted its grace period. Wait for long work before you call app.close()'
  )
}

function releaseSlots (slots: Map<ResourcePool, Slot>): void {
  for (const [pool, slot] of slots) pool.release(slot)
  slots.clear()
}

// Some work never signals its end, such as a handler that waits on a reply whose client has gone. Running work always
// refers to its scope, so a scope's resources can be released when it is garbage-collected.
const abandoned = new FinalizationRegistry(releaseSlots)

/** The internal state of a scope. This is the value that AsyncLocalStorage carries. */
export class ScopeState {
  readonly handle: TenantHandle | null
  readonly tenant: Tenant | null
  /** The request that this scope serves, or was started from. */
  readonly resolution: Resolution | undefined
  readonly lineage: Lineage
  /**
   * Set while a sharing model or the app's user lookup runs. Queries in such a scope read only their tenant's own rows.
   */
  isSharingDisabled = false
  /** Whether the scope runs a job or a callback of `each()`. Such a scope has no user, even if a request started it. */
  isJob = false
  /** A request's hooks set its contexts. Any other scope keeps the contexts that it began with. */
  contexts: ScopeContexts | undefined
  /** The scope of the same tenant whose contexts this scope inherited or replaced. */
  contextParent: ScopeState | undefined
  /** The scope that was current when this scope began, whatever its tenant. `depth` is the length of that chain. */
  startedFrom: ScopeState | undefined
  depth = 0
  /** Whether a resource was opened in this scope. The resource then serves many other scopes. */
  isResourceScope = false
  /** The public `Scope` object, and the resource views that were made for it. Both are built on first use. */
  facade: Scope | undefined
  views: Map<string, unknown> | undefined
  /** What the limits plugin has looked up for this scope, and the record that it used. */
  limits: { readonly tenant: Tenant, value: TenantLimits | Promise<TenantLimits> } | undefined
  /** Where `hold()` is counted, so that the app's close waits for it. */
  work: PendingWork | undefined
  #holds = 1
  #slots: Map<ResourcePool, Slot> | undefined

  constructor (
    handle: TenantHandle | null,
    tenant: Tenant | null,
    resolution: Resolution | undefined,
    lineage: Lineage = NO_LINEAGE
  ) {
    this.handle = handle
    this.tenant = tenant
    this.resolution = resolution
    this.lineage = lineage
  }

  /** Whether the scope's tenant is also the tenant of its request. */
  get isRequestTenant (): boolean {
    return this.handle !== null && this.resolution?.entry?.handle === this.handle
  }

  /** Whether the scope's work is over and nothing holds it. The same must be true of the scope that it continues. */
  get hasEnded (): boolean {
    return this.#holds === 0 && this.contextParent?.hasEnded !== false
  }

  /** The request whose user the scope acts for. */
  get request (): FastifyRequest | null {
    return this.isJob ? null : this.resolution?.request ?? null
  }

  /** Makes a scope with the same tenant and request, and other contexts. */
  fork (contexts: ScopeContexts | undefined): ScopeState {
    const state = new ScopeState(this.handle, this.tenant, this.resolution, this.lineage)
    state.contexts = contexts
    state.contextParent = this
    state.isJob = this.isJob
    state.work = this.work
    return state
  }

  descendsFrom (state: ScopeState): boolean {
    return this.contextParent === state || this.contextParent?.descendsFrom(state) === true
  }

  /**
   * Returns the tenant's handle. Throws if the scope has no tenant, if the tenant has been purged, or if the app has
   * closed without waiting any longer for this scope.
   */
  requireTenant (): TenantHandle {
    if (this.handle === null) throw noTenant()
    this.handle.assertLive()
    if (this.work?.isClosed === true && this.#holds > 0) throw outlastedClose()
    return this.handle
  }

  hold (): () => void {
    const { work } = this
    let isHeld = true
    this.retain()
    work?.begin()
    return () => {
      if (!isHeld) return
      isHeld = false
      this.release()
      work?.end()
    }
  }

  /** Adds a hold that the app's close does not wait for. */
  retain (): void {
    this.#holds++
  }

  /** Ends one hold. A scope begins with one, and releases its resources when the last one ends. */
  release (): void {
    if (--this.#holds === 0 && this.#slots !== undefined) releaseSlots(this.#slots)
  }

  /**
   * Returns the tenant's value of a resource. A scope keeps the value that it first got, even if the tenant's record is
   * updated.
   */
  acquire (pool: ResourcePool): unknown {
    const handle = this.requireTenant()
    const held = this.#slots?.get(pool)
    if (held !== undefined && !held.isClosed) return held.value
    const slot = pool.acquire(handle, this.lineage)
    if (this.#slots === undefined) {
      this.#slots = new Map()
      abandoned.register(this, this.#slots)
    }
    this.#slots.set(pool, slot)
    // If the scope has already ended, the resource is released in the next iteration of the event loop.
    if (this.#holds === 0) setImmediate(this.hold())
    return slot.value
  }
}

/** The public `Scope` object. Each app has its own subclass, which gets a getter for each resource. */
export class ScopeFacade {
  readonly #state: ScopeState

  constructor (state: ScopeState) {
    this.#state = state
  }

  static isScope (value: unknown): boolean {
    return typeof value === 'object' && value !== null && #state in value
  }

  static getState (scope: object): ScopeState {
    return (scope as ScopeFacade).#state
  }

  get tenant (): Tenant {
    if (this.#state.tenant === null) throw noTenant()
    return this.#state.tenant
  }

  get owner (): Tenant {
    return findFamilyRoot(this.tenant, this.#state.lineage)
  }

  get creator (): Tenant {
    return this.tenant
  }

  get hold (): () => () => void {
    return () => this.#state.hold()
  }
}

export const getState: (scope: Scope) => ScopeState = ScopeFacade.getState
