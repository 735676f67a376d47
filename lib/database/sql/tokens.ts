/**
 * A `word` is a keyword or a bare name, `quoted` a name in double quotes, and a `symbol` any other single character.
 */
export type TokenKind =
  'space' | 'comment' | 'word' | 'quoted' | 'string' | 'dollar' | 'number' | 'parameter' | 'symbol'

export interface Token {
  readonly kind: TokenKind
  readonly text: string
  /** Where it begins in the text that was tokenized. */
  readonly start: number
  /** False for a string, name or comment whose closing mark never comes. It runs to the end of the text. */
  readonly isClosed: boolean
}

const UNCLOSED = -1
const SPACE = /[ \t\n\r\f\v]+/y
const LINE_COMMENT = /--[^\n\r]*/y
const WORD = /[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y
const NUMBER = /0[box][\da-f_]+|(?:\d[\d_]*(?:\.[\d_]*)?|\.\d[\d_]*)(?:e[+-]?\d+)?/iy
const PARAMETER = /\$\d+/y
const DOLLAR_TAG = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y
const OPENING_QUOTE = /[benx]?'|u&['"]|"/iy

/** Returns `at` itself if the pattern does not match there. */
function skip (pattern: RegExp, text: string, at: number): number {
  pattern.lastIndex = at
  return pattern.test(text) ? pattern.lastIndex : at
}

// These are loops because a regular expression with a repeated group overflows its stack on a long string.
function findCommentEnd (text: string, start: number): number {
  let depth = 0
  for (let at = start; at < text.length; at++) {
    if (text.startsWith('/*', at)) depth++
    else if (text.startsWith('*/', at)) depth--
    else continue
    at++
    if (depth === 0) return at + 1
  }
  return UNCLOSED
}

function findQuoteEnd (text: string, contentStart: number, quoteChar: string, hasEscapes: boolean): number {
  for (let at = contentStart; at < text.length; at++) {
    if (hasEscapes && text[at] === '\\') at++
    else if (text[at] === quoteChar && text[++at] !== quoteChar) return at
  }
  return UNCLOSED
}

/** Postgres joins strings that a line end parts, and the later part keeps the escapes of the first. */
function findStringEnd (text: string, contentStart: number, hasEscapes: boolean): number {
  let end = findQuoteEnd(text, contentStart, "'", hasEscapes)
  while (end !== UNCLOSED) {
    let next = skip(SPACE, text, end)
    while (text.startsWith('--', next)) next = skip(SPACE, text, skip(LINE_COMMENT, text, next))
    if (text[next] !== "'" || !/[\n\r]/.test(text.slice(end, next))) break
    end = findQuoteEnd(text, next + 1, "'", hasEscapes)
  }
  return end
}

function scan (text: string, at: number): [kind: TokenKind, end: number] {
  let end: number
  if ((end = skip(SPACE, text, at)) > at) return ['space', end]
  if ((end = skip(OPENING_QUOTE, text, at)) > at) {
    if (text[end - 1] === '"') return ['quoted', findQuoteEnd(text, end, '"', false)]
    return ['string', findStringEnd(text, end, text[at] === 'e' || text[at] === 'E')]
  }
  if ((end = skip(WORD, text, at)) > at) return ['word', end]
  if ((end = skip(NUMBER, text, at)) > at) return ['number', end]
  if (text.startsWith('--', at)) return ['comment', skip(LINE_COMMENT, text, at)]
  if (text.startsWith('/*', at)) return ['comment', findCommentEnd(text, at)]
  if (text[at] !== '$') return ['symbol', at + 1]
  if ((end = skip(PARAMETER, text, at)) > at) return ['parameter', end]
  if ((end = skip(DOLLAR_TAG, text, at)) === at) return ['symbol', at + 1]
  const closing = text.indexOf(text.slice(at, end), end)
  return ['dollar', closing === -1 ? UNCLOSED : closing + end - at]
}

/** Reads as Postgres does with `standard_conforming_strings` on, its default. The tokens' texts add up to the input. */
export function * tokenize (text: string): Generator<Token, void> {
  for (let start = 0; start < text.length;) {
    const [kind, end] = scan(text, start)
    const token = {
      kind,
      text: text.slice(start, end === UNCLOSED ? text.length : end),
      start,
      isClosed: end !== UNCLOSED
    }
    start += token.text.length
    yield token
  }
}
