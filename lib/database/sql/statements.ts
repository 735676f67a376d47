// Splits SQL text into statements.
import { tokenize, type Token } from './tokens.js'
import { toWord } from './words.js'

export interface Statement {
  /** The text from the first of `tokens` to the last, so it has no semicolon or comment at the end. */
  readonly sql: string
  /** Every token except white space and comments. Their offsets count from the start of the whole text. */
  readonly tokens: readonly Token[]
  /** The first eight tokens: bare words in lower case, others as written. */
  readonly words: string[]
}

const LEADING_WORDS = 8
const CREATE_ROUTINE = /^create (?:or replace )?(?:function|procedure) /

function toLeadingWords (tokens: readonly Token[]): string[] {
  return tokens.slice(0, LEADING_WORDS).map(toWord)
}

function toStatement (text: string, tokens: readonly Token[]): Statement | undefined {
  const [first, last] = [tokens[0], tokens.at(-1)]
  if (first === undefined || last === undefined) return undefined
  return { sql: text.slice(first.start, last.start + last.text.length), tokens, words: toLeadingWords(tokens) }
}

/** Whether `token`, coming after `previous`, completes the BEGIN ATOMIC that opens a routine's unquoted body. */
function opensAtomicBody (previous: readonly Token[], token: Token): boolean {
  if (toWord(token) !== 'atomic' || toWord(previous.at(-1)) !== 'begin') return false
  return CREATE_ROUTINE.test(toLeadingWords(previous).join(' '))
}

/** The body's own END stands where a statement would begin. The END of a CASE, or a column labelled so, never does. */
function closesAtomicBody (previous: readonly Token[], token: Token, bodyStart: number): boolean {
  return toWord(token) === 'end' && (previous.length === bodyStart || previous.at(-1)?.text === ';')
}

/**
 * Yields the statements lazily, so that only one statement's tokens are in memory at a time. A comment that matches
 * `separator` counts as a semicolon. Semicolons in parentheses or in a BEGIN ATOMIC body do not end a statement.
 */
export function * iterateStatements (text: string, separator?: RegExp): Generator<Statement, void> {
  let tokens: Token[] = []
  let depth = 0
  let bodyStart: number | undefined
  for (const token of tokenize(text)) {
    if (token.kind === 'space') continue
    // An unclosed comment stays, so that Postgres refuses the statement instead of running the part before it.
    const isComment = token.kind === 'comment' && token.isClosed
    const isSeparator = isComment ? separator?.test(token.text) === true : token.text === ';'
    if (isSeparator && depth === 0 && bodyStart === undefined) {
      const statement = toStatement(text, tokens)
      if (statement !== undefined) yield statement
      tokens = []
      continue
    }
    if (isComment) continue
    if (token.text === '(') depth++
    else if (token.text === ')') depth = Math.max(0, depth - 1)
    else if (depth === 0 && bodyStart === undefined && opensAtomicBody(tokens, token)) bodyStart = tokens.length + 1
    else if (depth === 0 && bodyStart !== undefined && closesAtomicBody(tokens, token, bodyStart)) bodyStart = undefined
    tokens.push(token)
  }
  const statement = toStatement(text, tokens)
  if (statement !== undefined) yield statement
}

/** Leaves out empty statements, and never throws: malformed SQL is for Postgres to refuse. */
export function splitStatements (text: string): Statement[] {
  return [...iterateStatements(text)]
}

/** Joins writes into one statement. Foreign keys are checked at its end, so the order of the writes does not matter. */
export function toOneStatement (writes: readonly string[]): string {
  return `${writes.length === 0 ? '' : 'with'} ${writes.map((text, at) => `step${at} as (${text})`).join(', ')} select`
}
