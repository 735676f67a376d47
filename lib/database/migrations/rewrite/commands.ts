// Finds the SQL commands in a script: its own statements, and those inside DO blocks and the bodies of routines.
// A routine is a function or a procedure.
import { iterateStatements, splitStatements, type Statement } from '../../sql/statements.js'
import { readStringValue } from '../../sql/strings.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, readName, toNameOrString, toWord } from '../../sql/words.js'
import type { Script } from '../script.js'

/** An SQL command, or the piece of PL/pgSQL before one, such as `IF … THEN`. It has no white space or comments. */
export interface Command {
  readonly tokens: readonly Token[]
  /** Whether it comes from the body of a DO block or a routine, or from a string that such a body executes. */
  readonly isNested: boolean
}

/** The quoted code of a DO block or a routine. */
export interface Body {
  /** The string that holds the code. */
  readonly token: Token
  readonly text: string
  /** A routine's body runs when the routine is called. A DO block's body runs as part of the migration. */
  readonly isRoutine: boolean
}

export interface Parameter {
  readonly name: string | undefined
  readonly tokens: readonly Token[]
}

/** Comments that end a statement for drizzle-kit, goose and sql-migrate, with or without a semicolon. */
const BREAKPOINT = /^--(?:>\s*statement-breakpoint|\s*\+(?:goose|migrate)\s+StatementEnd)\s*$/i
/** The keywords of PL/pgSQL after which a command can start. */
export const BEFORE_COMMAND: ReadonlySet<string> = new Set(['begin', 'then', 'else', 'loop'])
const COMMAND_VERBS = new Set([
  'create', 'alter', 'drop', 'truncate', 'reindex', 'set', 'reset', 'grant', 'revoke', 'comment', 'commit', 'rollback',
  'call', 'refresh', 'insert', 'update', 'delete', 'merge', 'select', 'perform', 'with'
])
const BEFORE_TABLE = ['from', 'join', 'update', 'into', 'table', 'only', 'using', 'references']

/** Yields the script's top-level statements. */
export function iterateScript (script: Pick<Script, 'text'>): Iterable<Statement> {
  return iterateStatements(script.text, BREAKPOINT)
}

/** Returns a cursor at the routine's name, if the command is CREATE FUNCTION or CREATE PROCEDURE. */
export function findRoutineName (tokens: readonly Token[]): Cursor | undefined {
  const cursor = new Cursor(tokens)
  return cursor.take('create or replace', 'create') && cursor.take('function', 'procedure') ? cursor : undefined
}

function parseLanguage (tokens: readonly Token[]): string {
  const cursor = new Cursor(tokens)
  let language = 'plpgsql'
  // The last LANGUAGE counts, since the routine itself may be named "language".
  while (cursor.seek('language')) language = toNameOrString(tokens[cursor.at])?.toLowerCase() ?? language
  return language
}

/** `routine` is a cursor at the routine's name, or `undefined` for a DO block. */
function findBodyToken (tokens: readonly Token[], routine: Cursor | undefined): Token | undefined {
  if (routine !== undefined) return routine.seek('as') ? tokens[routine.at] : undefined
  return tokens.find((token, at) => readStringValue(token) !== undefined && toWord(tokens[at - 1]) !== 'language')
}

/** Returns `undefined` if the command has no quoted body, or has one in a language other than SQL and PL/pgSQL. */
export function findBody (tokens: readonly Token[]): Body | undefined {
  const routine = findRoutineName(tokens)
  if (routine === undefined && toWord(tokens[0]) !== 'do') return undefined
  if (!['plpgsql', 'sql'].includes(parseLanguage(tokens))) return undefined
  const token = findBodyToken(tokens, routine)
  const text = readStringValue(token)
  return token === undefined || text === undefined ? undefined : { token, text, isRoutine: routine !== undefined }
}

/** The input parameters of the routine that the command defines, in order. */
export function parseParameters (tokens: readonly Token[]): Parameter[] {
  if (findRoutineName(tokens) === undefined) return []
  const lists: Token[][] = [[]]
  let depth = 0
  for (const token of tokens.slice(tokens.findIndex(({ text }) => text === '(') + 1)) {
    if (token.text === '(') depth++
    if (token.text === ')') depth--
    if (depth < 0) break
    if (depth === 0 && token.text === ',') lists.push([])
    else lists.at(-1)?.push(token)
  }
  return lists.filter((list) => list.length > 0 && toWord(list[0]) !== 'out').map((list) => {
    const rest = ['in', 'inout', 'variadic'].includes(toWord(list[0])) ? list.slice(1) : list
    return { name: rest.length > 1 ? readName(rest[0]) : undefined, tokens: rest }
  })
}

function startsCommand (tokens: readonly Token[], at: number): boolean {
  return COMMAND_VERBS.has(toWord(tokens[at])) && (at === 0 || BEFORE_COMMAND.has(toWord(tokens[at - 1])))
}

/**
 * Splits a body or dynamic SQL into commands. PL/pgSQL that leads up to a command, such as BEGIN or `IF … THEN`,
 * becomes an item of its own. The tokens' offsets count from the start of `text`.
 */
export function splitCommands (text: string): Command[] {
  return splitStatements(text).flatMap(({ tokens }) => {
    const start = tokens.findIndex((_, at) => startsCommand(tokens, at))
    const pieces = start > 0 ? [tokens.slice(0, start), tokens.slice(start)] : [tokens]
    return pieces.map((piece) => ({ tokens: piece, isNested: true }))
  })
}

/**
 * The commands inside a DO block, or the statement itself if it is not one. Older versions of drizzle-kit wrap each
 * enum and each foreign key in a DO block.
 */
export function unwrapDoBlock (tokens: readonly Token[]): Command[] {
  const body = findBody(tokens)
  return body === undefined || body.isRoutine ? [{ tokens, isNested: false }] : splitCommands(body.text)
}

/** The unqualified names that stand where a table's name would, such as after FROM. */
export function listBareTables (tokens: readonly Token[]): string[] {
  return tokens.flatMap((token, at) => {
    const isBareTable = BEFORE_TABLE.includes(toWord(tokens[at - 1])) && tokens[at + 1]?.text !== '.'
    return isBareTable ? readName(token) ?? [] : []
  })
}
