import { option as check } from '../../shared/checks.js'
import { toSafeName } from '../../shared/names.js'
import type { Tenant } from '../../shared/tenant.js'

// No dot at either end: a leading one hides or climbs, and Windows drops a trailing one.
const SEGMENT = /^\w(?:[\w.-]{0,98}[\w-])?$/

/** Returns the name trimmed and in lower case. It is safe as one segment of a path. */
export function parseSiteName (what: string, value: unknown): string {
  const name = typeof value === 'string' ? value.trim() : ''
  if (!SEGMENT.test(name)) {
    throw check.error(what, 'a name such as "acme": at most 100 letters, digits, "_", "-" and inner dots', value)
  }
  return name.toLowerCase()
}

/** Takes the option `site`. The result names a tenant's sites in the order of lookup: its own, then its owner's. */
export function siteNamer (option: unknown): (tenant: Tenant, owner: Tenant) => string[] {
  check.optionalFunction('The option site', option)
  const site = option as ((tenant: Tenant) => unknown) | undefined

  function siteOf (tenant: Tenant): string | null {
    if (site === undefined) return toSafeName(tenant.id)
    const value = site(tenant)
    return value === undefined || value === null || (typeof value === 'string' && value.trim() === '')
      ? null
      : parseSiteName('What the option site returns', value)
  }

  return (tenant, owner) => {
    const own = siteOf(tenant)
    const inherited = owner.id === tenant.id ? own : siteOf(owner)
    return (own === inherited ? [own] : [own, inherited]).filter((name) => name !== null)
  }
}
