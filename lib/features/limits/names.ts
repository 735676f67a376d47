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
