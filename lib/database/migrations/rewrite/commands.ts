import { iterateStatements, splitStatements, type Statement } from '../../sql/statements.js'
import { stringValueOf } from '../../sql/strings.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, nameOf, toNameOrString, toWord } from '../../sql/words.js'
import type { Script } from '../script.js'

/** Significant tokens that start with an SQL command's first word, if they hold one. */
export interface Command {
  readonly tokens: readonly Token[]
  /** It comes from the body of a DO block or a function, or from a string that one of them executes. */
  readonly isNested: boolean
}

/** The code in a DO block, or in the quotes of a function or a procedure. */
export interface Body {
  readonly token: Token
  readonly text: string
  /** A DO block's runs as part of the migration. A function's runs when it is called. */
  readonly isRoutine: boolean
}

export interface Parameter {
  readonly name: string | undefined
  readonly tokens: readonly Token[]
}

/** Comments that end a statement for drizzle-kit, goose and sql-migrate, with or without a semicolon. */
const BREAKPOINT = /^--(?:>\s*statement-breakpoint|\s*\+(?:goose|migrate)\s+StatementEnd)\s*$/i
export const BEFORE_COMMAND: ReadonlySet<string> = new Set(['begin', 'then', 'else', 'loop'])
const COMMAND_VERBS = new Set([
  'create',
  'alter',
  'drop',
  'truncate',
  'reindex',
  'set',
  'reset',
  'grant',
  'revoke',
  'comment',
  'commit',
  'rollback',
  'call',
  'refresh',
  'insert',
  'update',
  'delete',
  'merge',
  'select',
  'perform',
  'with'
])

export function iterateScript (script: Pick<Script, 'text'>): Iterable<Statement> {
  return iterateStatements(script.text, BREAKPOINT)
}

/** For CREATE FUNCTION and CREATE PROCEDURE: a cursor at the routine's name. */
export function findRoutineName (tokens: readonly Token[]): Cursor | undefined {
  const cursor = new Cursor(tokens)
  return cursor.take('create or replace', 'create') && cursor.take('function', 'procedure') ? cursor : undefined
}

/** `undefined` if the command has no body, or one in a language other than SQL and PL/pgSQL. */
export function findBody (tokens: readonly Token[]): Body | undefined {
  const routine = findRoutineName(tokens)
  if (routine === undefined && toWord(tokens[0]) !== 'do') return undefined
  const cursor = new Cursor(tokens)
  // The last, since a routine may have that name too.
  let language: string | undefined = 'plpgsql'
  while (cursor.seek('language')) language = toNameOrString(tokens[cursor.at])?.toLowerCase() ?? language
  if (language !== 'plpgsql' && language !== 'sql') return undefined
  const token = routine === undefined
    ? tokens.find((token, at) => stringValueOf(token) !== undefined && toWord(tokens[at - 1]) !== 'language')
    : routine.seek('as') ? tokens[routine.at] : undefined
  const text = stringValueOf(token)
  return token === undefined || text === undefined ? undefined : { token, text, isRoutine: routine !== undefined }
}

/** The parameters that a call passes, in order. */
export function parseParameters (tokens: readonly Token[]): Parameter[] {
  const cursor = findRoutineName(tokens)
  if (cursor === undefined) return []
  const lists: Token[][] = [[]]
  let depth = 0
  for (const token of tokens.slice(tokens.findIndex(({ text }) => text === '(') + 1)) {
    depth += Number(token.text === '(') - Number(token.text === ')')
    if (depth < 0) break
    if (depth === 0 && token.text === ',') lists.push([])
    else lists.at(-1)?.push(token)
  }
  return lists.filter((list) => list.length > 0 && toWord(list[0]) !== 'out').map((list) => {
    const rest = ['in', 'inout', 'variadic'].includes(toWord(list[0])) ? list.slice(1) : list
    return { name: rest.length > 1 ? nameOf(rest[0]) : undefined, tokens: rest }
  })
}

/** The commands of a body, each parted from the IF or the BEGIN before it. Positions count from the start of `text`. */
export function splitCommands (text: string): Command[] {
  return splitStatements(text).flatMap(({ tokens }) => {
    const at = tokens.findIndex(
      (token, at) => COMMAND_VERBS.has(toWord(token)) && (at === 0 || BEFORE_COMMAND.has(toWord(tokens[at - 1])))
    )
    return (at > 0 ? [tokens.slice(0, at), tokens.slice(at)] : [tokens]).map((tokens) => ({ tokens, isNested: true }))
  })
}

/**
 * The command itself, or what its DO block holds. Older versions of drizzle-kit wrapped each enum and foreign key in
 * one.
 */
export function unwrapDoBlock (tokens: readonly Token[]): Command[] {
  const body = findBody(tokens)
  return body === undefined || body.isRoutine ? [{ tokens, isNested: false }] : splitCommands(body.text)
}

export function hasCommit (commands: readonly Command[]): boolean {
  return commands.some(({ tokens, isNested }) =>
    isNested && ['commit', 'rollback'].includes(toWord(tokens[0])) && toWord(tokens[1]) !== 'to')
}

/** What code that commits as it goes does. It cannot be rolled back, so this is read from its text. */
export interface CommittingCode {
  readonly tablesUsed: readonly string[]
  /** It changes policies, row security or rights. */
  readonly changesAccess: boolean
}

export function describeCommittingCode (commands: readonly Command[]): CommittingCode {
  const text = commands.flatMap(({ tokens }) => tokens.map((token) => token.text)).join(' ')
  return {
    tablesUsed: commands.flatMap(({ tokens }) => listBareTables(tokens)),
    changesAccess: /\b(?:row\s+level\s+security|(?:alter|drop)\s+policy|grant\s|security_invoker)/i.test(text)
  }
}

/** The names with no schema that stand where a table's does. */
export function listBareTables (tokens: readonly Token[]): string[] {
  return tokens.flatMap((token, at) => {
    const follows = ['from', 'join', 'update', 'into', 'table', 'only', 'using', 'references'].includes(
      toWord(tokens[at - 1])
    )
    return follows && tokens[at + 1]?.text !== '.' ? nameOf(token) ?? [] : []
  })
}
