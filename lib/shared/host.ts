import { isIPv6 } from 'node:net'
import { domainToASCII } from 'node:url'

export const MAX_HOST = 253
const MAX_TYPED = 1024
const CLEAN = /^[a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63})*$/
const NAME_CHARACTERS = /^[\w.\u0080-\uffff-]+$/
const ASCII = /^[ -~]*$/
const DNS_LABEL = /^[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?$/

function isClean (host: string): boolean {
  return host.length <= MAX_HOST && CLEAN.test(host)
}

function toAscii (name: string): string {
  // domainToASCII is a URL parser: it would decode `%41`, stop at a slash, and read a name that ends in digits as IPv4.
  if (!NAME_CHARACTERS.test(name)) return ''
  return ASCII.test(name) ? name.toLowerCase() : domainToASCII(`${name}.x`).slice(0, -2)
}

/**
 * Returns the canonical form of a host: lower-case ASCII with no port and no trailing dot, or compressed IPv6 in
 * brackets. Returns `null` if the text is not a host.
 */
export function normalizeHost (text: string): string | null {
  if (isClean(text)) return text
  if (text.length > MAX_TYPED) return null
  const trimmed = text.trim()
  const address = /^\[(.*)\](?::\d{1,5})?$/.exec(trimmed)?.[1] ?? trimmed
  if (isIPv6(address)) return URL.canParse(`http://[${address}]`) ? new URL(`http://[${address}]`).hostname : null
  const host = toAscii(trimmed.replace(/:\d{1,5}$/, '')).replace(/\.$/, '')
  return isClean(host) ? host : null
}

/**
 * Like `normalizeHost`, but also accepts a host as it is copied from an address bar. A path is refused, since dropping
 * it would change the meaning.
 */
export function normalizePastedHost (text: string): string | null {
  if (text.length > MAX_TYPED) return null
  return normalizeHost(text.trim().replace(/^https?:\/\//i, '').replace(/\/$/, ''))
}

/** Returns a slug as it would appear inside a normalised host, or `null` if it is not one label. */
export function normalizeLabel (text: string): string | null {
  if (text.length > MAX_TYPED) return null
  const label = isClean(text) ? text : toAscii(text.trim())
  return isClean(label) && !label.includes('.') ? label : null
}

/** Whether a tenant may claim this label. The rule is stricter than what a lookup accepts. */
export function isDnsLabel (label: string): boolean {
  return DNS_LABEL.test(label)
}

/**
 * Takes a normalised host. It is an address if it ends in `]` or in a label of digits, which no top-level domain is.
 */
export function isIpAddress (host: string): boolean {
  const last = host.charCodeAt(host.length - 1)
  return last === 0x5d || (last <= 0x39 && /(?:^|\.)\d+$/.test(host))
}

/** Like `normalizePastedHost`, but accepts only a name whose labels are all valid in DNS, and no IP address. */
export function normalizeDomain (value: unknown): string | null {
  const host = typeof value === 'string' ? normalizePastedHost(value) : null
  return host === null || isIpAddress(host) || !host.split('.').every(isDnsLabel) ? null : host
}
