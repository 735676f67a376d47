import { isObject } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'

/** A route's URL, split into literal text and parameters. */
export type Pattern = ReadonlyArray<string | { readonly name: string, readonly isOptional: boolean }>

export const badLink = (message: string): TenancyError => new TenancyError('BAD_LINK', message)

/**
 * Parses a URL as Fastify's router does: a parameter's name ends at `(`, `-`, `.` or `/`, and `::` is a literal colon.
 */
export function parsePattern (url: string): Pattern {
  const parts: Array<Pattern[number]> = []
  for (let rest = url; rest !== '';) {
    const [whole = '', text, name = '*'] = /^((?:[^:*]|::)+)|^:([^(\-./?]*)|^\*/.exec(rest) ?? []
    rest = rest.slice(whole.length)
    if (text !== undefined) {
      parts.push(encodePath(text.replaceAll('::', ':').replace(/[%#?]/g, encodeURIComponent)))
      continue
    }
    rest = rest.slice(measureGroup(rest))
    parts.push({ name, isOptional: rest.startsWith('?') })
    rest = rest.replace(/^\?/, '')
  }
  return parts
}

/** The length of the parenthesised regular expression at the start of the text, or 0 if there is none. */
function measureGroup (text: string): number {
  let length = 0
  for (let depth = 0; length < text.length && (depth > 0 || (length === 0 && text[0] === '(')); length++) {
    if (text[length] === '\\') length++
    else if (text[length] === '(') depth++
    else if (text[length] === ')') depth--
  }
  return length
}

export function fillPattern (pattern: Pattern, readValue: (name: string) => unknown, subject: string): string {
  let path = ''
  for (const part of pattern) {
    if (typeof part === 'string') {
      path += part
      continue
    }
    const value = readValue(part.name)
    if (value == null && part.isOptional) return path.replace(/\/$/, '')
    if (value == null || (value === '' && part.name !== '*')) {
      throw badLink(`${subject} needs the parameter ${quote(part.name)}`)
    }
    const text = toText(`The parameter ${quote(part.name)}`, value)
    path += part.name === '*' ? text.split('/').map(encodeValue).join('/') : encodeValue(text)
  }
  // Browsers resolve dot segments even if they are encoded, which could lead out of the tenant's prefix.
  if (/\/\.\.?(?:\/|$)/.test(path)) throw badLink(`${subject} cannot have "." or ".." as a segment`)
  return path
}

/** Percent-encodes a path. Existing escapes and the characters that structure a URL are left as they are. */
export function encodePath (path: string): string {
  return path.toWellFormed().replace(/[^!-~]+|["<>\\`]/g, encodeURIComponent)
}

/** Also encodes the apostrophe, so that the link is safe in any HTML attribute. */
const encodeValue = (text: string): string => encodeURIComponent(text.toWellFormed()).replaceAll("'", '%27')

function toText (subject: string, value: unknown): string {
  if (['string', 'bigint', 'boolean'].includes(typeof value) || Number.isFinite(value)) return String(value)
  throw badLink(`${subject} must be text or a number, but is ${quote(value)}`)
}

export function withQuery (path: string, query: unknown): string {
  if (query === undefined) return path
  if (!isObject(query)) throw badLink(`The query of a link must be an object, but is ${quote(query)}`)
  const pairs = Object.entries(query).flatMap(([key, values]) => [values ?? []].flat().map((value) => {
    return `${encodeValue(key)}=${encodeValue(toText(`${quote(key)} in the query`, value))}`
  }))
  return pairs.length === 0
    ? path
    : path.replace(/^[^#]*/, (start) => `${start}${start.includes('?') ? '&' : '?'}${pairs.join('&')}`)
}
