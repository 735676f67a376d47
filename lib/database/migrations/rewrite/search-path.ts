import { identifier } from '../../../shared/postgres/quote.js'
import { quoteLike, stringValueOf } from '../../sql/strings.js'
import { tokenize, type Token } from '../../sql/tokens.js'
import { Cursor, nameOf, toNameOrString, toWord } from '../../sql/words.js'
import type { Timing } from './dialect.js'
import { insertSchemaBeforePublic, readList } from './redirects.js'
import { replace, toTemplate, type Edit, type Template } from './template.js'

export interface PathChange {
  readonly edits: readonly Edit[]
  /** The path would lead out of the tenant's schema, or cannot be known. */
  readonly isRefused: boolean
}

/** Nothing is created in these, so they do not decide where a migration's objects go. */
const NEUTRAL = ['', '$user', 'pg_catalog', 'pg_temp', 'default']
const UNCHANGED: PathChange = { edits: [], isRefused: false }
const REFUSED: PathChange = { edits: [], isRefused: true }

/**
 * The tenant's usual path and then the other schemas, or `undefined` if the list puts another schema before `public`.
 */
function toTenantPath (items: readonly Token[], sharedSchemas: readonly string[]): Template | undefined {
  const names = items.map((item) => toNameOrString(item)).filter((name) => !NEUTRAL.includes(name ?? '?'))
  if (names.includes(undefined) || (names.length > 0 && names[0] !== 'public')) return undefined
  const others = [...sharedSchemas, ...names.slice(1).flatMap((name) => name ?? [])]
  return ({ schema }) => [...new Set([schema, ...others])].map(identifier).concat('pg_temp').join(', ')
}

function redirectSet (tokens: readonly Token[], timing: Timing, sharedSchemas: readonly string[]): PathChange | undefined {
  const cursor = new Cursor(tokens)
  const [first, last] = [tokens[0], tokens.at(-1)]
  const verb = cursor.take('set', 'reset')
  const scope = cursor.take('local', 'session')
  const isSchema = cursor.take('schema') !== undefined
  if (verb === undefined || first === undefined || last === undefined) return undefined
  if (!isSchema && (nameOf(tokens[cursor.at++])?.toLowerCase() !== 'search_path')) return undefined
  cursor.take('to', '=')
  if (timing === 'later') return isSchema ? UNCHANGED : { edits: insertSchemaBeforePublic(tokens, cursor.at), isRefused: false }
  const path = toTenantPath(readList(tokens, cursor.at), sharedSchemas)
  if (path === undefined) return REFUSED
  return {
    edits: [replace(first, last, (to) => `set ${scope ?? 'session'} search_path = ${path(to)}`)],
    isRefused: false
  }
}

function redirectSetConfig (
  tokens: readonly Token[],
  at: number,
  timing: Timing,
  sharedSchemas: readonly string[]
): PathChange {
  const token = tokens[at + 4]
  const value = tokens[at + 5]?.text === ',' ? stringValueOf(token) : undefined
  if (token === undefined || value === undefined) return timing === 'now' ? REFUSED : UNCHANGED
  const text = value.replace(/(?<!")\$user\b/g, '"$user"')
  const list = [...tokenize(text)].filter(({ kind }) => kind !== 'space')
  const path =
    timing === 'now' ? toTenantPath(readList(list, 0), sharedSchemas) : toTemplate(text, 0, insertSchemaBeforePublic(list, 0))
  if (path === undefined) return REFUSED
  const isSame = timing === 'later' && !list.some((item) => nameOf(item) === 'public')
  return isSame ? UNCHANGED : { edits: [replace(token, token, (to) => quoteLike(token, path(to)))], isRefused: false }
}

/**
 * In a piece of dynamic SQL, the setting may be a statement of its own or the end of an ALTER FUNCTION. This edit suits
 * both.
 */
export function redirectDynamicPath (tokens: readonly Token[]): Edit[] {
  return tokens.flatMap((token, at) =>
    nameOf(token) === 'search_path' && ['=', 'to'].includes(toWord(tokens[at + 1])) ? insertSchemaBeforePublic(tokens, at + 2) : []
  )
}

/** What a command does to the search path, where `public` has to mean the tenant's schema. */
export function redirectSearchPath (
  tokens: readonly Token[],
  timing: Timing,
  sharedSchemas: readonly string[]
): PathChange {
  const set = redirectSet(tokens, timing, sharedSchemas)
  if (set !== undefined) return set
  // A view or a function that calls set_config changes nothing while it is being made.
  const when = ['create', 'alter'].includes(toWord(tokens[0])) ? 'later' : timing
  const changes = tokens.flatMap((token, at) =>
    tokens[at + 1]?.text === '(' &&
    nameOf(token) === 'set_config' &&
    stringValueOf(tokens[at + 2])?.toLowerCase() === 'search_path'
      ? redirectSetConfig(tokens, at, when, sharedSchemas)
      : []
  )
  return { edits: changes.flatMap(({ edits }) => edits), isRefused: changes.some(({ isRefused }) => isRefused) }
}
