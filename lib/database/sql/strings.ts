// Reads and writes SQL string literals.
import { literal } from '../../shared/postgres/quote.js'
import type { Token } from './tokens.js'

const ESCAPES: Readonly<Record<string, string>> = { n: '\n', t: '\t', r: '\r', b: '\b', f: '\f' }
const ESCAPE = /\\(?:([0-7]{1,3})|x([\da-fA-F]{1,2})|u([\da-fA-F]{4})|U([\da-fA-F]{8})|(.))|''|'(?:\s|--[^\n]*\n)+'/gs
const QUOTE_OR_CONTINUATION = /''|'(?:\s|--[^\n]*\n)+'/g

const getDollarTag = (token: Token): string => token.text.slice(0, token.text.indexOf('$', 1) + 1)

/** A doubled quote stands for one quote. The break between a string and its continuation stands for nothing. */
const decodeQuote = (found: string): string => found === "''" ? "'" : ''

/** `undefined` if an escape gives NUL, a byte outside ASCII or an invalid code point. */
function decodeEscapes (content: string): string | undefined {
  let isText = true
  function decode (found: string, octal?: string, hex?: string, short?: string, long?: string, char?: string): string {
    if (char !== undefined) return ESCAPES[char] ?? char
    if (found.startsWith("'")) return decodeQuote(found)
    const code = octal === undefined ? parseInt(hex ?? short ?? long ?? '', 16) : parseInt(octal, 8)
    const isByte = octal !== undefined || hex !== undefined
    isText &&= code > 0 && code <= (isByte ? 0x7f : 0x10ffff)
    return isText ? String.fromCodePoint(code) : ''
  }
  const value = content.replace(ESCAPE, decode)
  return isText ? value : undefined
}

/**
 * The value of a plain, escape or dollar-quoted string. `undefined` for any other token, and for a string that escapes
 * raw bytes, whose meaning depends on the server's encoding.
 */
export function readStringValue (token: Token | undefined): string | undefined {
  if (token === undefined || !token.isClosed) return undefined
  if (token.kind === 'dollar') return token.text.slice(getDollarTag(token).length, -getDollarTag(token).length)
  if (token.kind !== 'string') return undefined
  if (token.text.startsWith("'")) return token.text.slice(1, -1).replace(QUOTE_OR_CONTINUATION, decodeQuote)
  return /^e'/i.test(token.text) ? decodeEscapes(token.text.slice(2, -1)) : undefined
}

/** Quotes `value` with the token's dollar tag, unless it has none or the value would close that tag early. */
export function quoteLike (token: Token, value: string): string {
  const tag = token.kind === 'dollar' ? getDollarTag(token) : undefined
  return tag !== undefined && `${value}${tag}`.indexOf(tag) === value.length ? `${tag}${value}${tag}` : literal(value)
}
