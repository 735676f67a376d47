import type { FastifyRequest } from 'fastify'
import { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import type { Resolution } from '../http/identify/resolver.js'
import type { ScopeContexts } from './contexts.js'
import { findFamilyRoot, NO_LINEAGE, type Lineage } from './lineage.js'
import type { ResourcePool, Slot } from './resource-pool.js'
import type { TenantHandle } from './tenant-handles.js'
import type { Scope } from './types.js'

export function noTenant (): TenancyError {
  return new TenancyError(
    'NO_TENANT',
    'There is no current tenant. Use a tenant route or app.tenancy.run(), or app.tenancy.central for central data'
  )
}

function releaseSlots (slots: Map<ResourcePool, Slot>): void {
  for (const [pool, slot] of slots) pool.release(slot)
  slots.clear()
}

// Some work never signals its end, such as a handler that waits on a reply whose client has gone.
// All work refers to its scope, so once the scope is garbage its resources are free.
const abandoned = new FinalizationRegistry(releaseSlots)

/** The inside of a scope, and what AsyncLocalStorage carries. */
export class ScopeState {
  readonly handle: TenantHandle | null
  readonly tenant: Tenant | null
  /** The request that this scope serves, or was started from. */
  readonly resolution: Resolution | undefined
  readonly lineage: Lineage
  /**
   * Whether it runs a sharing model, or the app's lookup of the user. Queries made there read only their tenant's own
   * rows.
   */
  isSharingDisabled = false
  /** Whether it is a job's, or one of `each`. A request that happens to start it lends it no user. */
  isJob = false
  /** A request's are set by its hooks. Any other scope keeps those that it began with. */
  contexts: ScopeContexts | undefined
  /** The scope of the same tenant whose contexts this one took over or replaced. */
  outer: ScopeState | undefined
  /** The scope that was current when this one began, whatever its tenant, and how many lie behind it. */
  enclosing: ScopeState | undefined
  depth = 0
  /** Whether a resource was opened in it, which then serves many other scopes. */
  isResourceScope = false
  /** What the user sees, and the views made for it. Both are built on first use. */
  facade: Scope | undefined
  views: Map<string, unknown> | undefined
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

  /** Whether its tenant is the one that its request is for. */
  get isRequestTenant (): boolean {
    return this.handle !== null && this.resolution?.entry?.handle === this.handle
  }

  /** The request on whose user's behalf it runs. */
  get request (): FastifyRequest | null {
    return this.isJob ? null : this.resolution?.request ?? null
  }

  /** The same tenant and request, with other contexts. */
  fork (contexts: ScopeContexts | undefined): ScopeState {
    const state = new ScopeState(this.handle, this.tenant, this.resolution, this.lineage)
    state.contexts = contexts
    state.outer = this
    state.isJob = this.isJob
    return state
  }

  descendsFrom (state: ScopeState): boolean {
    return this.outer === state || this.outer?.descendsFrom(state) === true
  }

  /** Throws unless there is a tenant whose resources may be used. */
  requireTenant (): TenantHandle {
    if (this.handle === null) throw noTenant()
    this.handle.assertLive()
    return this.handle
  }

  hold (): () => void {
    let isHeld = true
    this.#holds++
    return () => {
      if (isHeld) this.release()
      isHeld = false
    }
  }

  /** Ends the hold that the scope began with, or one taken since. */
  release (): void {
    if (--this.#holds === 0 && this.#slots !== undefined) releaseSlots(this.#slots)
  }

  /** A scope keeps the value that it first took, even if the tenant changes meanwhile. */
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
    if (this.#holds === 0) setImmediate(this.hold())
    return slot.value
  }
}

/** The base of each app's scope class, which adds a getter per resource. */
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
