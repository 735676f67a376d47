import { option as check } from '../../shared/checks.js'
import { toSafeName } from '../../shared/names.js'
import type { Tenant } from '../../shared/tenant.js'

// No dot at either end: a leading dot makes a hidden folder or "..", and Windows drops a trailing dot.
const SEGMENT = /^\w(?:[\w.-]{0,98}[\w-])?$/

/** Returns the name trimmed and in lower case. It is safe as one segment of a path. */
export function parseSiteName (what: string, value: unknown): string {
  const name = typeof value === 'string' ? value.trim() : ''
  if (!SEGMENT.test(name)) {
    throw check.error(what, 'a name such as "acme": at most 100 letters, digits, "_", "-" and inner dots', value)
  }
  return name.toLowerCase()
}

/**
 * Builds, from the option `site`, a function that lists a tenant's sites in order of lookup: its own, and then its
 * family root's.
 */
export function createSiteFinder (option: unknown): (tenant: Tenant, familyRoot: Tenant) => string[] {
  check.optionalFunction('The option site', option)
  const site = option as ((tenant: Tenant) => unknown) | undefined

  function findSite (tenant: Tenant): string | null {
    if (site === undefined) return toSafeName(tenant.id)
    const value = site(tenant)
    return value === undefined || value === null || (typeof value === 'string' && value.trim() === '')
      ? null
      : parseSiteName('What the option site returns', value)
  }

  return (tenant, familyRoot) => {
    const own = findSite(tenant)
    const inherited = familyRoot.id === tenant.id ? own : findSite(familyRoot)
    return (own === inherited ? [own] : [own, inherited]).filter((name) => name !== null)
  }
}
