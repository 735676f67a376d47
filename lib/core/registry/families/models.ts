import type { Awaitable } from '../../../shared/awaitable.js'
import type { Tenant, TenantId } from '../../../shared/tenant.js'
import type { Lineage } from '../../scope/lineage.js'

/** A user's membership of one tenant. */
export interface Membership {
  readonly tenantId: string
  readonly roles: readonly string[]
}

/** The argument of a sharing model. Its functions do their work only when they are called. */
export interface SharingInput<User = unknown> {
  readonly tenant: Tenant
  readonly owner: Tenant
  /** The ids of the family's root and all its descendants, except those that are deleted or still provisioning. */
  family (): Promise<readonly string[]>
  /** `null` outside a request for this tenant, and before the user has logged in. */
  user (): Promise<User | null>
  /** Empty where there is no user. */
  memberships (): Promise<readonly Membership[]>
}

/** Returns the ids of the tenants whose rows may be read. The tenant's own is always added. */
export type SharingModel<User = unknown> = (context: SharingInput<User>) => Awaitable<readonly TenantId[]>

export const BUILT_IN_MODELS: Readonly<Record<string, SharingModel>> = {
  closed: () => [],
  shared: async ({ family }) => await family(),
  async user ({ family, memberships }) {
    const own = new Set((await memberships()).map(({ tenantId }) => tenantId))
    return own.size === 0 ? [] : (await family()).filter((id) => own.has(id))
  }
}

/** Model names are compared in this form. */
export const normalizeModelName = (name: unknown): string => String(name).trim().toLowerCase()

/** The name of the model that applies to the tenant, with `inherit` resolved. */
export function resolveModelName (tenant: Tenant, { ancestors }: Lineage): string {
  const own = normalizeModelName(tenant.sharing)
  const name = own === 'inherit' ? normalizeModelName(ancestors[0]?.tenant.sharing ?? 'closed') : own
  return name === 'inherit' ? 'closed' : name
}
