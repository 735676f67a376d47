import { isDeepStrictEqual } from 'node:util'
import { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'

/** What this process knows of one tenant, shared by its cached lookups, its scopes and its open resources. */
export class Life {
  /** The newest record seen. It stays the same object for as long as its content does. */
  tenant: Tenant
  readonly incarnation: string | undefined
  /** Goes up with every change, which outdates every cached lookup of the tenant at once. */
  generation = 0
  revoked = false

  constructor (tenant: Tenant, incarnation: string | undefined) {
    this.tenant = tenant
    this.incarnation = incarnation
  }

  assertLive (): void {
    if (this.revoked) throw new TenancyError('NOT_FOUND', 'This tenant no longer exists')
  }
}

/** Holds lives weakly: one lasts as long as something uses it, so memory follows the active tenants. */
export class Lives {
  readonly #byId = new Map<string, WeakRef<Life>>()
  readonly #onOutdated: (life: Life) => void
  readonly #collected = new FinalizationRegistry<string>((id) => {
    if (this.get(id) === undefined) this.#byId.delete(id)
  })

  constructor (onOutdated: (life: Life) => void) {
    this.#onOutdated = onOutdated
  }

  get (id: string): Life | undefined {
    return this.#byId.get(id)?.deref()
  }

  all (): Life[] {
    return [...this.#byId.values()].flatMap((reference) => reference.deref() ?? [])
  }

  /** `isNewest` is false for a record that was read while the tenant changed. */
  of (tenant: Tenant, incarnation: string | undefined, isNewest: boolean = true): Life {
    const known = this.get(tenant.id)
    if (known !== undefined && known.incarnation === incarnation) {
      if (isNewest && !isDeepStrictEqual(known.tenant, tenant)) {
        known.tenant = tenant
        this.outdate(known)
      }
      return known
    }
    if (known !== undefined) this.revoke(known)
    const life = new Life(tenant, incarnation)
    this.#byId.set(tenant.id, new WeakRef(life))
    this.#collected.register(life, tenant.id)
    return life
  }

  outdate (life: Life): void {
    life.generation++
    this.#onOutdated(life)
  }

  revoke (life: Life): void {
    life.revoked = true
    if (this.get(life.tenant.id) === life) this.#byId.delete(life.tenant.id)
    this.outdate(life)
  }
}
