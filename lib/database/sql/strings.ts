import { literal } from '../../shared/postgres/quote.js'
import type { Token } from './tokens.js'

const ESCAPES: Readonly<Record<string, string>> = { n: '\n', t: '\t', r: '\r', b: '\b', f: '\f' }
const ESCAPE = /\\(?:([0-7]{1,3})|x([\da-fA-F]{1,2})|u([\da-fA-F]{4})|U([\da-fA-F]{8})|(.))|''|'(?:\s|--[^\n]*\n)+'/gs
const QUOTE_OR_CONTINUATION = /''|'(?:\s|--[^\n]*\n)+'/g

const getDollarTag = (token: Token): string => token.text.slice(0, token.text.indexOf('$', 1) + 1)

/**
 * The value of a plain, escape or dollar-quoted string. `undefined` for any other token, and for escapes of raw bytes.
 */
export function stringValueOf (token: Token | undefined): string | undefined {
  if (token === undefined || !token.isClosed) return undefined
  if (token.kind === 'dollar') return token.text.slice(getDollarTag(token).length, -getDollarTag(token).length)
  if (token.kind !== 'string') return undefined
  if (token.text.startsWith("'")) {
    return token.text.slice(1, -1).replace(QUOTE_OR_CONTINUATION, (found) => found === "''" ? "'" : '')
  }
  if (!/^e'/i.test(token.text)) return undefined
  let isText = true
  const value = token.text
    .slice(2, -1)
    .replace(ESCAPE, (found, octal?: string, hex?: string, short?: string, long?: string, other?: string) => {
      if (other !== undefined) return ESCAPES[other] ?? other
      if (found.startsWith("'")) return found === "''" ? "'" : ''
      const code = octal === undefined ? parseInt(hex ?? short ?? long ?? '', 16) : parseInt(octal, 8)
      isText &&= code > 0 && code <= ((octal ?? hex) === undefined ? 0x10ffff : 0x7f)
      return isText ? String.fromCodePoint(code) : ''
    })
  return isText ? value : undefined
}

/** A string with this value, in the token's own kind of quotes where that can hold it. */
export function quoteLike (token: Token, value: string): string {
  const tag = token.kind === 'dollar' ? getDollarTag(token) : undefined
  return tag !== undefined && `${value}${tag}`.indexOf(tag) === value.length ? `${tag}${value}${tag}` : literal(value)
}
