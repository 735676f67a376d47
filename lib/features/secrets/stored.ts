// The field `secrets` of a record's bookkeeping, which is a stored format: `{ v: 1, values: { NAME: CIPHERTEXT } }`.
import { readBookkeeping, withBookkeeping, type Bookkeeping } from '../../core/registry/record.js'
import type { FoundTenant, TenantRecord } from '../../core/registry/store.js'
import { isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'

export const VERSION = 1

/** By name. */
export type Ciphertexts = ReadonlyMap<string, string>

/** Throws for a format that it does not know, so that nothing overwrites it. */
export function parseCiphertexts ({ secrets }: Bookkeeping): Ciphertexts {
  if (secrets === undefined) return new Map()
  if (isObject(secrets) && secrets.v === VERSION && isObject(secrets.values)) {
    return new Map(Object.entries(secrets.values).map(([name, ciphertext]) => [name, String(ciphertext)]))
  }
  throw new TenancyError(
    'UNSUPPORTED',
    `The tenant's secrets are not in format ${VERSION}, which this release reads. Upgrade fastify-tenancy`
  )
}

export const readCiphertexts = (found: FoundTenant): Ciphertexts => parseCiphertexts(readBookkeeping(found))

/** A tenant with no secrets has no such field. */
export function withCiphertexts (record: TenantRecord, ciphertexts: Ciphertexts): TenantRecord {
  const secrets = ciphertexts.size === 0 ? undefined : { v: VERSION, values: Object.fromEntries(ciphertexts) }
  return withBookkeeping(record, { secrets })
}
