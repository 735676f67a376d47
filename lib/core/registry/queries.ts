import { normalizeLabel, normalizePastedHost } from '../../shared/host.js'
import type { TenantKey } from '../../shared/tenant.js'
import type { CentralDomains } from './central-domains.js'
import { toTrimmedId } from './fields.js'

/** Which of the two host identifiers are in use. */
export type HostRule = 'subdomain' | 'domain' | 'either'

/** One cacheable lookup in the store. `host` tries a slug and then a domain. */
export interface Query {
  readonly by: TenantKey['by'] | 'host'
  readonly value: string
}

/** Returns `null` for a value that no tenant could have, so that the store is not asked. */
export function buildKeyQuery (by: TenantKey['by'], value: unknown): Query | null {
  const text = typeof value === 'string' ? value : toTrimmedId(value)
  if (text === null) return null
  const clean = by === 'id' ? toTrimmedId(text) : by === 'slug' ? normalizeLabel(text) : normalizePastedHost(text)
  return clean === null ? null : { by, value: clean }
}

export function buildHostQuery (host: string, rule: HostRule, central: CentralDomains): Query | null {
  if (rule === 'either') return { by: 'host', value: host }
  if (rule === 'domain') return { by: 'domain', value: host }
  const label = central.findLabel(host)
  return label === null ? null : { by: 'slug', value: label }
}

/** The slug goes first, so that no stored domain can take over a tenant's subdomain. */
export function toStoreKeys ({ by, value }: Query, central: CentralDomains): TenantKey[] {
  if (by !== 'host') return [{ by, value }]
  const label = central.findLabel(value)
  return label === null ? [{ by: 'domain', value }] : [{ by: 'slug', value: label }, { by: 'domain', value }]
}

/**
 * A host is its own cache key, which avoids building a string on the hot path. Other keys contain a space, as no host
 * does.
 */
export function toCacheKey ({ by, value }: Query): string {
  return by === 'host' ? value : `${by} ${value}`
}
