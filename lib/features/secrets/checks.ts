// The limits on secrets. No error here quotes a value, or even a name, since a caller may have swapped the two.
import { TenancyError } from '../../shared/errors.js'
import { countPlainBytes } from './keyring.js'
import type { Ciphertexts } from './stored.js'

const NAME = /^[A-Za-z0-9][\w.:-]{0,63}$/
const MAX_VALUE_BYTES = 16 * 1024
/** The secrets are part of the tenant's record, which every lookup reads whole. */
const MAX_TOTAL_BYTES = 32 * 1024
const MAX_COUNT = 100

const invalid = (message: string): TenancyError => new TenancyError('INVALID', message)

export function checkName (name: unknown): void {
  if (typeof name === 'string' && NAME.test(name)) return
  throw invalid(
    'The name of a secret must be 1 to 64 ASCII letters, digits and the characters "_.:-", and start with a letter ' +
      'or a digit'
  )
}

export function checkValue (value: unknown): void {
  if (value == null || value === '') {
    throw invalid(`The value of a secret is ${value === '' ? 'empty' : value}. To remove a secret, call delete()`)
  }
  if (typeof value !== 'string') {
    throw invalid('The value of a secret must be a string. Convert an object to JSON, and bytes to base64')
  }
  if (!value.isWellFormed()) {
    throw invalid('The value of a secret must be valid Unicode, but has a lone surrogate. Convert bytes to base64')
  }
  const bytes = Buffer.byteLength(value)
  if (bytes > MAX_VALUE_BYTES) {
    throw invalid(`The value of a secret has ${bytes} bytes. The limit is ${MAX_VALUE_BYTES}`)
  }
}

export function checkTotals (ciphertexts: Ciphertexts): void {
  if (ciphertexts.size > MAX_COUNT) {
    throw invalid(`The tenant would have ${ciphertexts.size} secrets. The limit is ${MAX_COUNT}, so delete one`)
  }
  const bytes = [...ciphertexts.values()].reduce((sum, ciphertext) => sum + countPlainBytes(ciphertext), 0)
  if (bytes > MAX_TOTAL_BYTES) {
    throw invalid(`The tenant's secrets would have ${bytes} bytes. The limit is ${MAX_TOTAL_BYTES}, so delete one`)
  }
}
