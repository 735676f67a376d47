import { eachStatement, splitStatements, type Statement } from '../../sql/statements.js'
import type { Token } from '../../sql/tokens.js'
import { nameOrStringOf, wordOf } from '../../sql/words.js'
import type { Script } from '../script.js'

/** Significant tokens that start with an SQL command's first word, if they hold one. */
export interface Command {
  readonly tokens: readonly Token[]
  /** It comes from the body of a DO block. */
  readonly isNested: boolean
}

const BREAKPOINT = /^-->\s*statement-breakpoint\s*$/i
const BEFORE_COMMAND = new Set(['begin', 'then', 'else', 'loop'])
const COMMAND = new Set(['create', 'alter', 'drop', 'truncate', 'reindex', 'set', 'reset', 'grant', 'revoke', 'comment'])

export function statementsOf (script: Script): Iterable<Statement> {
  return eachStatement(script.text, BREAKPOINT)
}

function bodyOf ({ tokens, words }: Statement): Token | undefined {
  if (words[0] !== 'do') return undefined
  const language = words.indexOf('language')
  if (language !== -1 && nameOrStringOf(tokens[language + 1]) !== 'plpgsql') return undefined
  return tokens.find((token) => token.kind === 'dollar' && token.isClosed)
}

/**
 * The statement itself, or what a DO block holds. Unlike a function's body, that runs as part of the migration,
 * and older versions of drizzle-kit wrapped each enum and foreign key in one.
 */
export function commandsOf (statement: Statement): Command[] {
  const body = bodyOf(statement)
  if (body === undefined) return [{ tokens: statement.tokens, isNested: false }]
  const tagLength = body.text.indexOf('$', 1) + 1
  return splitStatements(body.text.slice(tagLength, -tagLength)).flatMap((inner) => {
    const tokens = inner.tokens.map((token) => ({ ...token, start: body.start + tagLength + token.start }))
    const at = tokens.findIndex((token, at) => COMMAND.has(wordOf(token)) && (at === 0 || BEFORE_COMMAND.has(wordOf(tokens[at - 1]))))
    return (at > 0 ? [tokens.slice(0, at), tokens.slice(at)] : [tokens]).map((tokens) => ({ tokens, isNested: true }))
  })
}
