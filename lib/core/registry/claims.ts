import { TenancyError } from '../../shared/errors.js'
import type { TenantKey } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import type { TenantRecord } from './store.js'

export function toClaim ({ by, value }: TenantKey): string {
  return `${by}:${value}`
}

/** A domain under a central domain also claims its label among the slugs, but is not found by that slug. */
export function answersTo (record: TenantRecord, { by, value }: TenantKey): boolean {
  return by === 'domain' ? record.domains.includes(value) : record[by] === value
}

/** Takes a claim, or `id:…` for an id. It does not say who holds the name. */
export function taken (claim: string): TenancyError {
  const colon = claim.indexOf(':')
  return new TenancyError('CONFLICT', `The ${claim.slice(0, colon)} ${quote(claim.slice(colon + 1))} is taken`)
}
