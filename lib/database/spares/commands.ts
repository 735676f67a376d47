// Sorts a migration's commands by what they can do when they run, and finds what their text depends on.
import { findRoutineName, findBody, iterateScript, unwrapDoBlock } from '../migrations/rewrite/commands.js'
import type { Script } from '../migrations/script.js'
import { isString, type Token } from '../sql/tokens.js'
import { Cursor, readName, toWord } from '../sql/words.js'

/**
 * Why SQL may have another result in a spare than at signup.
 * - `name`: it reads the name of the schema, the database or the role.
 * - `outside`: it uses a table that is not the tenant's own.
 * - `unknown`: it runs code that cannot be read.
 */
export type Dependency = 'time' | 'tenant' | 'name' | 'outside' | 'unknown'

export interface Command {
  /**
   * - `definition`: it changes the catalogue. Its expressions are stored, or evaluated for rows that exist.
   * - `rows`: it writes rows, and does nothing else.
   * - `code`: it is evaluated at once, and may do anything.
   */
  readonly kind: 'definition' | 'rows' | 'code'
  /** The tokens, with one space between them. In a command that writes rows, most strings are emptied. */
  readonly text: string
  /** The name of the routine that it creates. */
  readonly routine?: string
  /** Whether it may store the schema's name or a setting as text, such as in a string that the rewriter changes. */
  readonly mayStoreSchemaName?: boolean
}

const TIME_LITERAL = /'\s*(?:now|today|tomorrow|yesterday)\s*'/i
const TIME_FUNCTION = /\b(?:now|timeofday|age|\w+_timestamp(?<!(?:to|make)_timestamp)|uuidv7|\w*(?:txid|xact)\w*)\s*\(/i
const TIME_KEYWORD = /\b(?:current_(?:date|time|timestamp)|localtime|localtimestamp)\b/i
const SETTING = /\bcurrent_setting\b(?!\s*\(\s*'+server_version)|\bpg_settings\b/i
const NAME = /\b(?:current_(?:schemas?|database|catalog|user|role)|pg_database|pg_stat_activity)\b/i
/** Looking up the catalogue of the current schema has the same result whatever that schema's name is. */
const OWN_CATALOGUE = /\b(?:nspname|schemaname|schema_name|\w+_schema|table_catalog)"?\s*=\s*\(?\s*current_\w+/gi
const LOOKS_UP_NAMES = /\b(?:pg_\w+|information_schema|to_reg\w+)\b/i
const KEEPS_SETTING = /\bfrom current\b/i
const UNREADABLE_BLOCK = 'do language unknown'

const ROW_VERBS = ['insert', 'update', 'delete', 'merge', 'refresh', 'truncate', 'copy']
const DEFINITION_VERBS = [
  'create', 'alter', 'drop', 'comment', 'grant', 'revoke', 'set', 'reset', 'begin', 'commit', 'end', 'analyze',
  'vacuum', 'reindex', 'lock'
]

const cache = new WeakMap<Script, Command[]>()

/** What the text itself depends on, without the routines and SQL views that it names. */
export function findDependencies (text: string): Dependency[] {
  const found: Array<Dependency | false> = [
    [TIME_LITERAL, TIME_FUNCTION, TIME_KEYWORD].some((pattern) => pattern.test(text)) && 'time',
    SETTING.test(text) && 'tenant',
    NAME.test(text.replace(OWN_CATALOGUE, '')) && 'name',
    text === UNREADABLE_BLOCK && 'unknown'
  ]
  return found.filter((each) => each !== false)
}

/** The text's words in lower case. They include those in strings, which may be dynamic SQL. */
export function listWords (text: string): Set<string> {
  return new Set(text.toLowerCase().match(/[\p{L}\p{N}_]+/gu))
}

/** Whether the words may name the object. A quoted name can consist of several words. */
export function mentions (words: ReadonlySet<string>, name: string): boolean {
  return [...listWords(name)].every((word) => words.has(word))
}

function classify (tokens: readonly Token[], isNested: boolean): Command['kind'] {
  const verb = toWord(tokens[0])
  const has = (...words: string[]): boolean => tokens.some((token) => words.includes(toWord(token)))
  if (ROW_VERBS.includes(verb) || (verb === 'with' && has('insert', 'update', 'delete', 'merge'))) return 'rows'
  // In PL/pgSQL, an assignment or a condition may follow BEGIN.
  if (!DEFINITION_VERBS.includes(verb) || (isNested && verb === 'begin' && tokens.length > 1)) return 'code'
  if (findRoutineName(tokens) !== undefined) return 'definition'
  // Postgres evaluates the bounds of a partition, and a literal such as 'now', while it runs the command.
  const isEvaluated = (has('partition') && has('values')) || tokens.some(({ text }) => TIME_LITERAL.test(text))
  if (isEvaluated) return 'code'
  const cursor = new Cursor(tokens, 1)
  if (verb !== 'create') return 'definition'
  const isTemporary = cursor.take('temp', 'temporary', 'local', 'global') !== undefined
  cursor.take('unlogged')
  if (isTemporary) return 'code'
  return cursor.take('table', 'materialized view') !== undefined && cursor.seek('as') ? 'rows' : 'definition'
}

function toCommand (tokens: readonly Token[], isNested: boolean): Command {
  if (toWord(tokens[0]) === 'do' && findBody(tokens) === undefined) return { kind: 'code', text: UNREADABLE_BLOCK }
  const kind = classify(tokens, isNested)
  // A value that is inserted is not SQL, whatever words it has.
  const isValue = (token: Token): boolean => kind === 'rows' && isString(token) && !TIME_LITERAL.test(token.text)
  const text = tokens.map((token) => isValue(token) ? "''" : token.text).join(' ')
  const name = findRoutineName(tokens)
  const routine = name?.seek('(') === true ? readName(tokens[name.at - 2]) : undefined
  const mayStoreSchemaName = LOOKS_UP_NAMES.test(text) || KEEPS_SETTING.test(text) ||
    tokens.some((token) => isString(token) && /\bpublic\b/i.test(token.text))
  return { kind, text, mayStoreSchemaName, ...routine !== undefined && { routine } }
}

/** The script's statements, with each DO block replaced by the commands inside it. */
export function listCommands (script: Script): Command[] {
  const commands = cache.get(script) ?? Array.from(iterateScript(script), ({ tokens }) =>
    unwrapDoBlock(tokens).map((command) => toCommand(command.tokens, command.isNested))).flat()
  cache.set(script, commands)
  return commands
}
