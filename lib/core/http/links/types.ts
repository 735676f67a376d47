import type { Tenant } from '../../../shared/tenant.js'

export type LinkValue = string | number | bigint | boolean

/** Keys that the route has no parameter for are ignored. A wildcard's key is `*`. */
export type RouteParams = Readonly<Record<string, LinkValue | null | undefined>>

export interface LinkOptions {
  /** Another tenant to link to, or `null` for the central site. */
  tenant?: Tenant | null
  /**
   * The root of that tenant's family. Needed for a URL with `:owner` if the tenant is in another family than the
   * current one.
   */
  owner?: Tenant
  /** `null` and `undefined` are left out, and a list repeats its key. */
  query?: Readonly<Record<string, LinkValue | readonly LinkValue[] | null | undefined>>
}

/** A path inside a tenant, or a named route. */
export type Page = string | { readonly name: string, readonly params?: RouteParams }
