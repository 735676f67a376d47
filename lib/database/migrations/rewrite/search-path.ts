// Rewrites the commands and routines that set the search path, where `public` has to mean the tenant's schema.
import { identifier } from '../../../shared/postgres/quote.js'
import { quoteLike, readStringValue } from '../../sql/strings.js'
import { tokenizeWithoutSpaces, type Token } from '../../sql/tokens.js'
import { Cursor, readName, toNameOrString, toWord } from '../../sql/words.js'
import type { Timing } from './dialect.js'
import { readList } from './redirects.js'
import { renderSchema, replace, replaceMarked, toTemplate, type Edit, type Template } from './template.js'

export interface PathChange {
  readonly edits: readonly Edit[]
  /** Whether the new path would lead out of the tenant's schema, or cannot be known from the text. */
  readonly isRefused: boolean
}

/** Nothing is created in these entries of a path, so they do not decide where a migration's objects go. */
const NEUTRAL = ['', '$user', 'pg_catalog', 'pg_temp', 'default']
const UNCHANGED: PathChange = { edits: [], isRefused: false }
const REFUSED: PathChange = { edits: [], isRefused: true }

const accept = (edits: readonly Edit[]): PathChange => ({ edits, isRefused: false })

/** Puts the tenant's schema before each `public` in the search path that starts at `at`. */
export function insertSchemaBeforePublic (tokens: readonly Token[], at: number): Edit[] {
  return readList(tokens, at).filter((name) => toNameOrString(name) === 'public')
    .map((name) => replaceMarked(name, (to) => `${renderSchema(to)}, ${name.text}`))
}

/** If the command gives a routine a search path of its own, returns the position at which that path starts. */
function findRoutinePath (tokens: readonly Token[]): number | undefined {
  const cursor = new Cursor(tokens)
  if (!cursor.take('create or replace', 'create', 'alter') || !cursor.take('function', 'procedure', 'routine')) {
    return undefined
  }
  while (cursor.seek('set')) {
    if (cursor.take('search_path', '"search_path"') && cursor.take('to', '=')) return cursor.at
  }
  return undefined
}

/** Redirects a routine's own path. With `public` alone, it would read the shared rows and not its tenant's tables. */
export function redirectRoutinePath (tokens: readonly Token[]): Edit[] {
  const at = findRoutinePath(tokens)
  return at === undefined ? [] : insertSchemaBeforePublic(tokens, at)
}

/** Whether the routine's own search path leaves out `public`, and with it the tenant's schema. */
export function hidesPublic (tokens: readonly Token[]): boolean {
  const at = findRoutinePath(tokens)
  return at !== undefined && insertSchemaBeforePublic(tokens, at).length === 0
}

/**
 * Builds the path that replaces `items`: the tenant's usual path, and then the other schemas among the items.
 * Returns `undefined` if an item is not a name, or if another schema comes before `public`.
 */
function toTenantPath (items: readonly Token[], sharedSchemas: readonly string[]): Template | undefined {
  const names = items.map((item) => toNameOrString(item)).filter((name) => !NEUTRAL.includes(name ?? '?'))
  if (names.includes(undefined) || (names.length > 0 && names[0] !== 'public')) return undefined
  const others = [...sharedSchemas, ...names.slice(1).flatMap((name) => name ?? [])]
  return ({ schema }) => [...new Set([schema, ...others])].map(identifier).concat('pg_temp').join(', ')
}

/** Handles SET or RESET of the search path, and its alias SET SCHEMA. Returns `undefined` for any other command. */
function redirectSet (
  tokens: readonly Token[],
  timing: Timing,
  sharedSchemas: readonly string[]
): PathChange | undefined {
  const cursor = new Cursor(tokens)
  const [first, last] = [tokens[0], tokens.at(-1)]
  const verb = cursor.take('set', 'reset')
  const scope = cursor.take('local', 'session')
  const isSchema = cursor.take('schema') !== undefined
  if (verb === undefined || first === undefined || last === undefined) return undefined
  if (!isSchema && (readName(tokens[cursor.at++])?.toLowerCase() !== 'search_path')) return undefined
  cursor.take('to', '=')
  if (timing === 'later') return isSchema ? UNCHANGED : accept(insertSchemaBeforePublic(tokens, cursor.at))
  const path = toTenantPath(readList(tokens, cursor.at), sharedSchemas)
  if (path === undefined) return REFUSED
  return accept([replace(first, last, (to) => `set ${scope ?? 'session'} search_path = ${path(to)}`)])
}

function isSetConfigOfPath (tokens: readonly Token[], at: number): boolean {
  if (tokens[at + 1]?.text !== '(' || readName(tokens[at]) !== 'set_config') return false
  return readStringValue(tokens[at + 2])?.toLowerCase() === 'search_path'
}

/** Handles `set_config('search_path', '…', is_local)`, which starts at `at`. */
function redirectSetConfig (
  tokens: readonly Token[],
  at: number,
  timing: Timing,
  sharedSchemas: readonly string[]
): PathChange {
  const token = tokens[at + 4]
  const value = tokens[at + 5]?.text === ',' ? readStringValue(token) : undefined
  if (token === undefined || value === undefined) return timing === 'now' ? REFUSED : UNCHANGED
  // In a setting's value $user needs no quotes, but the tokenizer would split it in two.
  const text = value.replace(/(?<!")\$user\b/g, '"$user"')
  const items = tokenizeWithoutSpaces(text)
  if (timing === 'later' && !items.some((item) => readName(item) === 'public')) return UNCHANGED
  const path = timing === 'now'
    ? toTenantPath(readList(items, 0), sharedSchemas)
    : toTemplate(text, 0, insertSchemaBeforePublic(items, 0))
  return path === undefined ? REFUSED : accept([replace(token, token, (to) => quoteLike(token, path(to)))])
}

/**
 * Redirects a search path in a piece of dynamic SQL. The piece may be a statement of its own or the end of an
 * ALTER FUNCTION, and this edit suits both.
 */
export function redirectDynamicPath (tokens: readonly Token[]): Edit[] {
  return tokens.flatMap((token, at) => {
    const setsPath = readName(token) === 'search_path' && ['=', 'to'].includes(toWord(tokens[at + 1]))
    return setsPath ? insertSchemaBeforePublic(tokens, at + 2) : []
  })
}

/**
 * Redirects a command's changes to the search path. A change that runs `now` must keep the tenant's schema first, or it
 * is refused. One that runs `later` only gets the tenant's schema put before `public`.
 */
export function redirectSearchPath (
  tokens: readonly Token[],
  timing: Timing,
  sharedSchemas: readonly string[]
): PathChange {
  const changeBySet = redirectSet(tokens, timing, sharedSchemas)
  if (changeBySet !== undefined) return changeBySet
  // An SQL view or a function that calls set_config changes nothing while it is being created.
  const callTiming = ['create', 'alter'].includes(toWord(tokens[0])) ? 'later' : timing
  const changes = tokens.flatMap((_, at) =>
    isSetConfigOfPath(tokens, at) ? redirectSetConfig(tokens, at, callTiming, sharedSchemas) : [])
  return { edits: changes.flatMap(({ edits }) => edits), isRefused: changes.some(({ isRefused }) => isRefused) }
}
