import { input, isObject } from '../../../shared/checks.js'
import type { Tenant } from '../../../shared/tenant.js'
import type { ScopeState } from '../../scope/state.js'
import type { Resolution } from '../identify/resolver.js'
import type { LinkOptions } from './types.js'

/** The tenant that a link leads to, and the request in which the link is made. */
export interface Target {
  /** `null` for the central site. */
  readonly tenant: Tenant | null
  /** The tenant and those of its ancestors that are known, the nearest first. */
  readonly line: readonly Tenant[]
  /** The root of the tenant's family, or `undefined` if it is not known. */
  readonly owner: Tenant | undefined
  readonly resolution: Resolution | undefined
  /** Whether the request is for this tenant. */
  readonly isRequestTenant: boolean
  /** Whether the caller passed the tenant, as a page does that links to another account. */
  readonly isExplicit: boolean
  /** The tenant or ancestor whose host the link must use. The path then names the tenant. */
  readonly via?: Tenant
  /** Whether the link logs the user in at its destination, so that it need not stay on the central host. */
  readonly leavesCentral?: boolean
}

export function resolveTarget (
  state: ScopeState | undefined,
  { tenant, owner }: Pick<LinkOptions, 'tenant' | 'owner'> = {}
): Target {
  const resolution = state?.resolution
  const line =
    state?.tenant == null ? [] : [state.tenant, ...state.lineage.ancestors.map((ancestor) => ancestor.tenant)]
  const root = state?.lineage.fault === 'endless' ? undefined : line.at(-1)
  if (tenant === undefined) {
    return {
      tenant: line[0] ?? null,
      line,
      owner: root,
      resolution,
      isRequestTenant: state?.isRequestTenant === true,
      isExplicit: false
    }
  }
  if (tenant === null) {
    return { tenant, line: [], owner: undefined, resolution, isRequestTenant: false, isExplicit: true }
  }

  assertTenant('tenant', tenant)
  if (owner !== undefined) assertTenant('owner', owner)
  const chosen = { tenant, resolution, isRequestTenant: resolution?.entry?.tenant.id === tenant.id, isExplicit: true }
  if (tenant.parentId === null) return { ...chosen, line: [tenant], owner: tenant }
  const index = line.findIndex(({ id }) => id === tenant.parentId)
  return index === -1
    ? { ...chosen, line: [tenant, ...(owner === undefined ? [] : [owner])], owner }
    : { ...chosen, line: [tenant, ...line.slice(index)], owner: root }
}

function assertTenant (name: string, value: unknown): void {
  const { id, slug, domains } = isObject(value) ? value : {} as Record<string, unknown>
  if (typeof id === 'string' && typeof slug === 'string' && Array.isArray(domains)) return
  throw input.error(`The option ${name} of a link`, 'a tenant, as from tenants.get()', value)
}
