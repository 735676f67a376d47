import { isDeepStrictEqual } from 'node:util'
import { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'

/** What this process knows of one tenant, shared by its cached lookups, its scopes and its open resources. */
export class TenantHandle {
  /** The newest record that this process has seen. The object is replaced only when its content changes. */
  tenant: Tenant
  readonly incarnation: string | undefined
  /** Increases with every change to the tenant, which invalidates all of its cached lookups at once. */
  generation = 0
  revoked = false
  /** Where the limits plugin last counted for this tenant. It is kept here to save each request a lookup. */
  usageCounts: object | undefined

  constructor (tenant: Tenant, incarnation: string | undefined) {
    this.tenant = tenant
    this.incarnation = incarnation
  }

  assertLive (): void {
    if (this.revoked) throw new TenancyError('NOT_FOUND', 'This tenant no longer exists')
  }
}

/**
 * Holds the handles weakly. A handle lasts as long as something uses it, so memory follows the number of active
 * tenants.
 */
export class TenantHandles {
  readonly #byId = new Map<string, WeakRef<TenantHandle>>()
  readonly #onInvalidated: (handle: TenantHandle) => void
  readonly #collected = new FinalizationRegistry<string>((id) => {
    if (this.get(id) === undefined) this.#byId.delete(id)
  })

  constructor (onInvalidated: (handle: TenantHandle) => void) {
    this.#onInvalidated = onInvalidated
  }

  get (id: string): TenantHandle | undefined {
    return this.#byId.get(id)?.deref()
  }

  all (): TenantHandle[] {
    return [...this.#byId.values()].flatMap((reference) => reference.deref() ?? [])
  }

  /** `isNewest` is false for a record that was read while the tenant changed, and so may be outdated. */
  getOrCreate (tenant: Tenant, incarnation: string | undefined, isNewest: boolean = true): TenantHandle {
    const known = this.get(tenant.id)
    if (known !== undefined && known.incarnation === incarnation) {
      if (isNewest && !isDeepStrictEqual(known.tenant, tenant)) {
        known.tenant = tenant
        this.invalidate(known)
      }
      return known
    }
    if (known !== undefined) this.revoke(known)
    const handle = new TenantHandle(tenant, incarnation)
    this.#byId.set(tenant.id, new WeakRef(handle))
    this.#collected.register(handle, tenant.id)
    return handle
  }

  invalidate (handle: TenantHandle): void {
    handle.generation++
    this.#onInvalidated(handle)
  }

  revoke (handle: TenantHandle): void {
    handle.revoked = true
    if (this.get(handle.tenant.id) === handle) this.#byId.delete(handle.tenant.id)
    this.invalidate(handle)
  }
}
