// Masks the secrets in a tenant's `data`. Apps keep API keys there, and a command's output ends up in CI logs.
import { isObject } from '../../shared/checks.js'
import type { Tenant } from '../../shared/tenant.js'
import { isSecretField } from './names.js'
import { MASK, maskText } from './text.js'

/** A shorter secret is not searched for in other text, where it would match by chance. */
const MIN_SEARCHED_LENGTH = 8

interface Replacer {
  /** Gets the value of each field whose name suggests a secret. */
  secret (value: unknown): unknown
  /** Gets every other string, and the name of each field. */
  text (text: string): string
}

const MASK_ALL: Replacer = { secret: () => MASK, text: maskText }

/** Copies a JSON value. The `data` of a tenant's record inside it is always masked in full. */
function replace (value: unknown, replacer: Replacer): unknown {
  if (typeof value === 'string') return replacer.text(value)
  if (Array.isArray(value)) return value.map((item) => replace(item, replacer))
  if (!isObject(value)) return value
  const isTenant = 'slug' in value && 'domains' in value
  return Object.fromEntries(Object.entries(value).map(([name, item]) => {
    // In `{ name: 'API_KEY', value }`, it is the other field that says what the value is.
    const names = name === 'value' ? [value.name, value.key] : [name]
    const isSecret = names.some((each) => typeof each === 'string' && isSecretField(each, item))
    const copy = isSecret ? replacer.secret(item) : replace(item, replacer)
    return [replacer.text(name), isTenant && name === 'data' ? replace(copy, MASK_ALL) : copy]
  }))
}

export function maskSecrets (tenant: Tenant): Tenant {
  return { ...tenant, data: replace(tenant.data, MASK_ALL) as Tenant['data'] }
}

/**
 * Masks the secrets of `data` wherever they appear in a JSON value, such as an error or a script's result. Other values
 * stay, because a script may be run to print a token that it has made.
 */
export function maskKnownSecrets<T> (value: T, data: unknown): T {
  const fields = new Set<string>()
  const texts = new Map<string, string>()
  const collectSecret = (secret: unknown): void => {
    fields.add(JSON.stringify(secret))
    if (typeof secret === 'object' && secret !== null) Object.values(secret).forEach(collectSecret)
    else if (String(secret).length >= MIN_SEARCHED_LENGTH) texts.set(String(secret), MASK)
  }
  replace(data, {
    secret: collectSecret,
    text (text) {
      const masked = maskText(text)
      if (masked !== text && !texts.has(text)) texts.set(text, masked)
      return text
    }
  })
  // The longest go first, because one secret may contain another.
  const searches = [...texts].sort(([one], [other]) => other.length - one.length)
  const replacer: Replacer = {
    secret: (item) => fields.has(JSON.stringify(item)) ? MASK : replace(item, replacer),
    text: (text) => searches.reduce((rest, [secret, masked]) => rest.replaceAll(secret, () => masked), text)
  }
  return replace(value, replacer) as T
}
