import { createHash } from 'node:crypto'
import type { Checks } from '../../shared/checks.js'

/** The counters that the package's own plugins keep. */
export const COUNTER_NAMES = ['requests', 'databaseMs', 'jobs'] as const
export const STORAGE_BYTES = 'storageBytes'

/** How many names one tenant can have quotas under. */
export const MAX_NAMES = 200

const NAME = /^[A-Za-z][\w.:-]{0,63}$/
const RESERVED: readonly string[] = [...COUNTER_NAMES, STORAGE_BYTES]

export function checkQuotaName (checks: Checks, name: unknown): string {
  const subject = 'The name of a quota'
  if (typeof name !== 'string' || !NAME.test(name)) {
    throw checks.error(subject, 'a letter and up to 63 more letters, digits, "_", ".", ":" and "-"', name)
  }
  if (RESERVED.includes(name)) throw checks.error(subject, `none of ${RESERVED.join(', ')}, which are built in`, name)
  return name
}

/** Adds amounts to the sums of the same names, and returns the sums. */
export function addCounts (sums: Map<string, number>, counts: Iterable<[string, number]>): Map<string, number> {
  for (const [name, amount] of counts) sums.set(name, (sums.get(name) ?? 0) + amount)
  return sums
}

/** 132 bits of the text's SHA-256, for a name of fixed length with no special characters. This is a stored format. */
export function toDigest (text: string): string {
  return createHash('sha256').update(text).digest('base64url').slice(0, 22)
}
