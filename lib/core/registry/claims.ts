import { TenancyError } from '../../shared/errors.js'
import type { TenantKey } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import type { TenantRecord } from './store.js'

export function toClaim ({ by, value }: TenantKey): string {
  return `${by}:${value}`
}

/**
 * Whether the record is found by this key. A claim alone does not show that: a domain under a central domain claims its
 * label as a slug too.
 */
export function answersTo (record: TenantRecord, { by, value }: TenantKey): boolean {
  return by === 'domain' ? record.domains.includes(value) : record[by] === value
}

/** The error for a claim, or for `id:…`, that another tenant holds. It does not say which tenant. */
export function taken (claim: string): TenancyError {
  const colon = claim.indexOf(':')
  return new TenancyError('CONFLICT', `The ${claim.slice(0, colon)} ${quote(claim.slice(colon + 1))} is taken`)
}
