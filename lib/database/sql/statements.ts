import { tokenize, type Token } from './tokens.js'
import { toWord } from './words.js'

export { controlsTransaction, isNonTransactional as isSolo } from './kinds.js'

export interface Statement {
  /** From its first significant token to its last, so with no semicolon or comment at the end. */
  readonly sql: string
  /** All but white space and comments. Their positions count from the start of the whole text. */
  readonly tokens: readonly Token[]
  /** The first eight tokens: bare words in lower case, others as written. */
  readonly words: string[]
}

const LEADING_WORDS = 8
const ROUTINE = /^create (?:or replace )?(?:function|procedure) /

function toLeadingWords (tokens: readonly Token[]): string[] {
  return tokens.slice(0, LEADING_WORDS).map(toWord)
}

function toStatement (text: string, tokens: readonly Token[]): Statement | undefined {
  const [first, last] = [tokens[0], tokens.at(-1)]
  if (first === undefined || last === undefined) return undefined
  return { sql: text.slice(first.start, last.start + last.text.length), tokens, words: toLeadingWords(tokens) }
}

/** Holds one statement's tokens at a time. A comment that matches `separator` counts as a semicolon. */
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
    else if (depth === 0 && bodyStart !== undefined) {
      // The body's own END stands where a statement would begin, which that of a CASE or a column label never does.
      if (toWord(token) === 'end' && (tokens.length === bodyStart || tokens.at(-1)?.text === ';')) bodyStart = undefined
    } else if (
      depth === 0 &&
      toWord(token) === 'atomic' &&
      toWord(tokens.at(-1)) === 'begin' &&
      ROUTINE.test(toLeadingWords(tokens).join(' '))
    ) {
      bodyStart = tokens.length + 1
    }
    tokens.push(token)
  }
  const statement = toStatement(text, tokens)
  if (statement !== undefined) yield statement
}

/** Leaves out empty statements, and never throws: malformed SQL is for Postgres to refuse. */
export function splitStatements (text: string): Statement[] {
  return [...iterateStatements(text)]
}
