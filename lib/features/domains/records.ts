// The DNS records that a customer is asked to add.
import { createHash } from 'node:crypto'
import { isIPv4 } from 'node:net'
import { readBookkeeping } from '../../core/registry/record.js'
import type { TenantRecord } from '../../core/registry/store.js'
import { MAX_HOST } from '../../shared/host.js'
import type { DomainState } from './state.js'
import type { DnsRecord } from './types.js'

const TXT_LABEL = '_domain-verification'
export const TXT_PREFIX = 'domain-verification='
/** The longest domain whose TXT record still has a valid name. */
export const MAX_LENGTH: number = MAX_HOST - TXT_LABEL.length - 1

/** Two labels, or one under a common suffix such as `co.uk`. A wrong yes is harmless: address records work anywhere. */
const USUAL_APEX = /^[^.]+\.(?:[^.]+|(?:co|com|org|net|ac|edu|gov|ne|or)\.[a-z]{2})$/

export const looksLikeApex = (host: string): boolean => USUAL_APEX.test(host)

export const toTxtName = (host: string): string => `${TXT_LABEL}.${host}`

/**
 * The value is no secret, since DNS publishes it. It is derived, so that the customer's record stays right if they ask
 * again after an expiry. The incarnation keeps it from being right for a later tenant with the same id.
 */
export function deriveTxtValue (namespace: string, record: TenantRecord, host: string): string {
  const subject = [1, namespace, String(record.id), readBookkeeping(record).incarnation ?? null, host]
  return TXT_PREFIX + createHash('sha256').update(JSON.stringify(subject)).digest('hex').slice(0, 32)
}

/** The records that send a domain's traffic to `target`. */
export function listPointingRecords ({ host, isApex, addresses }: DomainState, target: string): DnsRecord[] {
  if (!isApex) return [{ type: 'CNAME', name: host, value: target }]
  if (addresses.length === 0) return [{ type: 'ALIAS', name: host, value: target }]
  return addresses.map((value) => ({ type: isIPv4(value) ? 'A' : 'AAAA', name: host, value }))
}
