import type { Token } from './tokens.js'

const MAX_NAME_BYTES = 63
const UNICODE_ESCAPE = /\\(?:\\|([\da-f]{4})|\+((?:0[\da-f]|10)[\da-f]{4}))/gi

/** A bare word in lower case, which for Postgres changes ASCII only. Any other token as it was written. */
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

/** The name as Postgres stores it, if the token is one. */
export function nameOf (token: Token | undefined): string | undefined {
  if (token?.kind !== 'word' && token?.kind !== 'quoted') return undefined
  const name = token.kind === 'word' ? toWord(token) : unquote(token.text)
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name
  return name.slice(0, new TextEncoder().encodeInto(name, new Uint8Array(MAX_NAME_BYTES)).read)
}

/** A name where Postgres takes a plain string for one too, as it does for a setting. */
export function toNameOrString (token: Token | undefined): string | undefined {
  return token?.text.startsWith("'") === true ? token.text.slice(1, -1) : nameOf(token)
}

/** Walks a statement's significant tokens. */
export class Cursor {
  readonly tokens: readonly Token[]
  at: number

  constructor (tokens: readonly Token[], at: number = 0) {
    this.tokens = tokens
    this.at = at
  }

  /** Passes the first of the phrases that comes next, and returns it. Single spaces part a phrase's tokens. */
  take (...phrases: string[]): string | undefined {
    const next = toWord(this.tokens[this.at])
    const found = phrases.find((phrase) => phrase.startsWith(next) &&
      phrase.split(' ').every((word, index) => toWord(this.tokens[this.at + index]) === word))
    if (found !== undefined) this.at += found.split(' ').length
    return found
  }

  /** Passes everything up to and including the word, where it next stands outside parentheses. */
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
