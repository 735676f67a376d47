// Reads keywords and names from tokens. Each function accepts `undefined`, so a caller can look past a statement's end.
import type { Token } from './tokens.js'

const MAX_NAME_BYTES = 63
const UNICODE_ESCAPE = /\\(?:\\|([\da-f]{4})|\+((?:0[\da-f]|10)[\da-f]{4}))/gi

/**
 * The token's text, for comparing with a keyword. A bare word is lowercased as Postgres does it, which changes only
 * ASCII letters. Any other token is returned as it was written.
 */
export function toWord (token: Token | undefined): string {
  if (token?.kind !== 'word') return token?.text ?? ''
  return /[^\w$]/.test(token.text)
    ? token.text.replace(/[A-Z]/g, (letter) => letter.toLowerCase())
    : token.text.toLowerCase()
}

function unquote (text: string): string {
  const name = text.slice(text.indexOf('"') + 1, -1).replaceAll('""', '"')
  if (text.startsWith('"')) return name
  return name.replace(UNICODE_ESCAPE, (_, short?: string, long?: string) =>
    String.fromCodePoint(parseInt(short ?? long ?? '5c', 16))
  )
}

/** The identifier as Postgres stores it: unquoted, and cut to 63 bytes. `undefined` if the token is no identifier. */
export function readName (token: Token | undefined): string | undefined {
  if (token?.kind !== 'word' && token?.kind !== 'quoted') return undefined
  const name = token.kind === 'word' ? toWord(token) : unquote(token.text)
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name
  return name.slice(0, new TextEncoder().encodeInto(name, new Uint8Array(MAX_NAME_BYTES)).read)
}

/** Reads a name in a place where Postgres also accepts a plain string, such as the value of a setting. */
export function toNameOrString (token: Token | undefined): string | undefined {
  return token?.text.startsWith("'") === true ? token.text.slice(1, -1) : readName(token)
}

/** Steps through a statement's tokens, which must not include white space or comments. */
export class Cursor {
  readonly tokens: readonly Token[]
  /** The index of the next token. */
  at: number

  constructor (tokens: readonly Token[], at: number = 0) {
    this.tokens = tokens
    this.at = at
  }

  /**
   * Consumes and returns the first of the phrases that matches at the cursor. If none matches, the cursor stays put.
   * Write a phrase in lower case, with one space between its tokens: `'create index'`, `'pg_catalog .'`.
   */
  take (...phrases: string[]): string | undefined {
    const next = toWord(this.tokens[this.at])
    const found = phrases.find((phrase) => phrase.startsWith(next) &&
      phrase.split(' ').every((word, index) => toWord(this.tokens[this.at + index]) === word))
    if (found !== undefined) this.at += found.split(' ').length
    return found
  }

  /** Moves past the next occurrence of `word` outside parentheses. If there is none, moves to the end. */
  seek (word: string): boolean {
    let depth = 0
    while (this.at < this.tokens.length) {
      const next = toWord(this.tokens[this.at++])
      if (depth === 0 && next === word) return true
      if (next === '(') depth++
      if (next === ')') depth--
    }
    return false
  }

  skipParentheses (): void {
    if (this.take('(')) this.seek(')')
  }
}
