import type { FastifyBaseLogger } from 'fastify'
import { closed } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import type { Lineage } from './lineage.js'
import type { Scopes } from './scopes.js'
import { ScopeState } from './state.js'
import type { TenantHandle } from './tenant-handles.js'
import type { OpenedResource } from './types.js'

export interface Slot {
  readonly handle: TenantHandle
  readonly tenant: Tenant
  readonly value: unknown
  /** The scope that `open` ran in. It holds the other resources that this one was built from. */
  readonly state: ScopeState
  users: number
  isClosed: boolean
}

export interface ResourceStats {
  open: number
  idle: number
}

const DEFAULT_MAX_IDLE = 1000

/**
 * The open values of one resource. There is one for each tenant, plus outdated ones until their last user releases
 * them.
 */
export class ResourcePool {
  readonly #name: string
  readonly #resource: OpenedResource<unknown>
  readonly #scopes: Scopes
  readonly #log: FastifyBaseLogger
  readonly #current = new Map<TenantHandle, Slot>()
  /** Least recently used first. */
  readonly #idle = new Set<Slot>()
  readonly #open = new Set<Slot>()
  readonly #closing = new Set<Promise<void>>()
  #isEnded = false

  constructor (name: string, resource: OpenedResource<unknown>, scopes: Scopes, log: FastifyBaseLogger) {
    this.#name = name
    this.#resource = resource
    this.#scopes = scopes
    this.#log = log
  }

  acquire (handle: TenantHandle, lineage: Lineage): Slot {
    if (this.#isEnded) throw closed()
    const slot = this.#current.get(handle) ?? this.#openSlot(handle, lineage)
    slot.users++
    this.#idle.delete(slot)
    return slot
  }

  release (slot: Slot): void {
    if (--slot.users > 0 || slot.isClosed) return
    if (this.#current.get(slot.handle) !== slot) return this.#close(slot)
    this.#idle.add(slot)
    const [oldest = slot] = this.#idle
    if (this.#idle.size > (this.#resource.maxIdle ?? DEFAULT_MAX_IDLE)) this.#close(oldest)
  }

  /**
   * Marks the tenant's value as outdated. The next user gets a new value, and the old one closes when its last user is
   * done.
   */
  retire (handle: TenantHandle): void {
    const slot = this.#current.get(handle)
    this.#current.delete(handle)
    if (slot?.users === 0) this.#close(slot)
  }

  stats (): ResourceStats {
    return { open: this.#open.size, idle: this.#idle.size }
  }

  closeIdle (): void {
    for (const slot of this.#idle) this.#close(slot)
  }

  get isDrained (): boolean {
    return this.#open.size === 0 && this.#closing.size === 0
  }

  /** Whether any value is closing, or could be closed now. */
  get isClosing (): boolean {
    return this.#closing.size > 0 || this.#idle.size > 0
  }

  /** Closes everything, in use or not. */
  async end (): Promise<void> {
    this.#isEnded = true
    for (const slot of this.#open) this.#close(slot)
    await Promise.all(this.#closing)
  }

  #openSlot (handle: TenantHandle, lineage: Lineage): Slot {
    const { tenant } = handle
    const state = new ScopeState(handle, tenant, undefined, lineage)
    state.isResourceScope = true
    state.work = this.#scopes.work
    let value: unknown
    try {
      value = this.#scopes.enter(state, () => this.#resource.open(tenant, this.#scopes.toScope(state)))
    } catch (error) {
      state.release()
      throw error
    }
    const slot: Slot = { handle, tenant, value, state, users: 0, isClosed: false }
    this.#current.set(handle, slot)
    this.#open.add(slot)
    if (value instanceof Promise) value.catch(() => this.#close(slot))
    return slot
  }

  #close (slot: Slot): void {
    if (slot.isClosed) return
    slot.isClosed = true
    if (this.#current.get(slot.handle) === slot) this.#current.delete(slot.handle)
    this.#idle.delete(slot)
    this.#open.delete(slot)
    const closing: Promise<void> = this.#scopes
      .enter(slot.state, async () => await this.#dispose(slot))
      .finally(() => this.#closing.delete(closing))
    this.#closing.add(closing)
  }

  async #dispose ({ value, tenant, state }: Slot): Promise<void> {
    // If an async `open` failed, its callers have the error and there is nothing to close.
    const [opened] = await Promise.allSettled([value])
    try {
      if (opened.status === 'fulfilled') await this.#resource.close?.(opened.value, tenant)
    } catch (err) {
      this.#log.error({ err, tenantId: tenant.id, resource: this.#name }, 'could not close a tenant resource')
    }
    state.release()
  }
}
