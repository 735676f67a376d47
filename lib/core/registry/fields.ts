import { input, isObject } from '../../shared/checks.js'
import { isDnsLabel, normalizeDomain, normalizeLabel } from '../../shared/host.js'
import { COMMON_ID, toSafeName } from '../../shared/names.js'

const MAX_ID = 128
export const MAX_DOMAINS = 100
/** The most tenants that are read as one family. */
export const MAX_FAMILY_SIZE = 10_000

const INVALID_IN_ID = /[\p{Cc}\p{Surrogate}]|^\s|\s$/u

/** The id as a string, or `null` if no tenant could have it. */
export function exactId (value: unknown): string | null {
  const id = typeof value === 'bigint' || Number.isSafeInteger(value) ? String(value) : value
  return typeof id === 'string' && id !== '' && id.length <= MAX_ID && !INVALID_IN_ID.test(id) ? id : null
}

/** Like `toExactId`, but ignores white space around an id that a person has typed. */
export function toTrimmedId (value: unknown): string | null {
  return exactId(typeof value === 'string' && value !== COMMON_ID ? value.trim() : value)
}

export function parseId (value: unknown, name: string = 'The id'): string {
  const id = toTrimmedId(value)
  if (id === null) {
    throw input.error(name, `an integer, or text of 1 to ${MAX_ID} characters with no control character`, value)
  }
  return id
}

export function parseTenantId (tenant: unknown): string {
  return parseId(isObject(tenant) ? tenant.id : tenant)
}

export function parseSlug (value: unknown): string {
  const slug = typeof value === 'string' ? normalizeLabel(value) : null
  if (slug === null || !isDnsLabel(slug)) {
    throw input.error('The slug', '1 to 63 letters, digits and hyphens, with no hyphen at either end', value)
  }
  return slug
}

/** The id in lower case if that is a valid DNS label, and otherwise a label that is derived from the id. */
export function defaultSlug (id: string): string {
  const lower = id.toLowerCase()
  return isDnsLabel(lower) ? lower : toSafeName(`${id}\n`).replace('--', '-')
}

export function parseDomain (value: unknown): string {
  const host = normalizeDomain(value)
  if (host === null) {
    throw input.error(
      'The domain',
      'a host name such as "shop.example.com", and no IP address, wildcard or path',
      value
    )
  }
  return host
}

export function parseDomains (value: unknown): string[] {
  return [...new Set(input.array('domains', value, MAX_DOMAINS).map(parseDomain))]
}

export function parseType (value: unknown): string | null {
  return value === null ? null : input.text('The type', value, 64)
}

export function parseSharing (value: unknown): string {
  return input.text('The sharing model', value, 64)
}
