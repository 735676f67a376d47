// A tokenizer for Postgres's SQL. It never throws, since malformed SQL is for Postgres to refuse.

/**
 * A `word` is a keyword or a bare name, `quoted` is a name in double quotes, `dollar` is a dollar-quoted string,
 * `parameter` is `$1` and the like, and a `symbol` is any other single character. So `::` and `||` are two tokens each.
 */
export type TokenKind =
  'space' | 'comment' | 'word' | 'quoted' | 'string' | 'dollar' | 'number' | 'parameter' | 'symbol'

export interface Token {
  readonly kind: TokenKind
  readonly text: string
  /** The token's offset in the text that was tokenized. */
  readonly start: number
  /** False for a string, name or comment that is never closed. Such a token runs to the end of the text. */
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

/** Returns the offset after the pattern's match at `at`, or `at` itself if the pattern does not match there. */
function skip (pattern: RegExp, text: string, at: number): number {
  pattern.lastIndex = at
  return pattern.test(text) ? pattern.lastIndex : at
}

// Comments and quotes are scanned with loops, because a regular expression with a repeated group overflows its stack
// on a long string.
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

/**
 * Postgres reads two strings as one if only white space with a line break separates them. If the first is an escape
 * string (`E'…'`), so is its continuation.
 */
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

/**
 * Splits SQL as Postgres does with `standard_conforming_strings` on, which is the default. Nothing is dropped: joining
 * the tokens' texts gives the input back.
 */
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

export function tokenizeWithoutSpaces (text: string): Token[] {
  return [...tokenize(text)].filter(({ kind }) => kind !== 'space')
}

/** Whether the token is a string of any kind, in single quotes or in dollar quotes. */
export function isString (token: Token | undefined): token is Token & { kind: 'string' | 'dollar' } {
  return token?.kind === 'string' || token?.kind === 'dollar'
}
