// The edits to a command's own tokens that keep it inside the schema that it is rendered for.
import { identifier } from '../../../shared/postgres/quote.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, nameOf, toNameOrString, toWord } from '../../sql/words.js'
import { isNew, type Target } from './targets.js'
import { replace, replaceMarked, renderSchema, type Edit } from './template.js'

const BEFORE_SCHEMA = new Set(['set', 'in', 'on', 'reindex', ')'])

/** The items of the comma-separated list of single tokens that starts at `at`. */
export function readList (tokens: readonly Token[], at: number): Token[] {
  let end = at + 1
  while (tokens[end]?.text === ',') end += 2
  return tokens.slice(at, end).filter((token) => token.text !== ',')
}

/** In place of a schema: drop the qualifier, so that the search path decides when the statement runs. */
export const USE_SEARCH_PATH = Symbol('by path')

/**
 * Gives the schema that `public.name` means, or `undefined` for the tenant's. In dynamic SQL the name may be unknown.
 */
export type ResolveSchema = (name: string | undefined) => string | typeof USE_SEARCH_PATH | undefined

export function redirectQualifiers (tokens: readonly Token[], targets: readonly Target[], resolveSchema: ResolveSchema): Edit[] {
  const changed = new Set(targets.map(({ token }) => token))
  const isAboutOperator = toWord(tokens[1]) === 'operator'
  return tokens.flatMap((token, at) => {
    if (tokens[at + 1]?.text !== '.' || nameOf(token) !== 'public') return []
    const next = tokens[at + 2]
    const name = nameOf(next)
    // OPERATOR(public.<->) names an extension's operator. In dynamic SQL the name may be still to come, or only begun.
    const isOperator = name === undefined && toWord(tokens[at - 2]) === 'operator' && tokens[at - 1]?.text === '('
    const isBegun =
      name !== undefined && (tokens[at + 3]?.text === '%' || (name.endsWith('_') && at + 3 === tokens.length))
    if (isOperator && !isAboutOperator) return []
    const schema = next !== undefined && changed.has(next) ? undefined : resolveSchema(isBegun ? undefined : name)
    if (schema === undefined) return replaceMarked(token, renderSchema)
    if (schema === USE_SEARCH_PATH) return replace(token, tokens[at + 1] ?? token, () => '')
    return schema === 'public' ? [] : replace(token, token, () => identifier(schema))
  })
}

export function redirectSchemaClauses (tokens: readonly Token[]): Edit[] {
  const verb = toWord(tokens[0])
  if (!['alter', 'create', 'grant', 'revoke', 'comment', 'security', 'reindex'].includes(verb)) return []
  return tokens.flatMap((token, at) => {
    const before = toWord(tokens[at - 1])
    if (toWord(token) !== 'schema' || !BEFORE_SCHEMA.has(before) || (before === ')' && verb !== 'reindex')) return []
    const first = toWord(tokens[at + 1]) === 'concurrently' ? at + 2 : at + 1
    return readList(tokens, first)
      .filter((name) => nameOf(name) === 'public')
      .map((name) => replaceMarked(name, renderSchema))
  })
}

/** Puts the tenant's schema before each `public` in the list at `at`. */
export function insertSchemaBeforePublic (tokens: readonly Token[], at: number): Edit[] {
  return readList(tokens, at).filter((name) => toNameOrString(name) === 'public')
    .map((name) => replaceMarked(name, (to) => `${renderSchema(to)}, ${name.text}`))
}

/** Where the list starts, if the command gives a routine a search path of its own. */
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

/** A function pinned to `public` alone would read the shared rows instead of its tenant's tables. */
export function redirectRoutinePath (tokens: readonly Token[]): Edit[] {
  const at = findRoutinePath(tokens)
  return at === undefined ? [] : insertSchemaBeforePublic(tokens, at)
}

/** Whether the routine's own search path leaves out `public`, and with it the tenant's schema. */
export function hidesPublic (tokens: readonly Token[]): boolean {
  const at = findRoutinePath(tokens)
  return at !== undefined && insertSchemaBeforePublic(tokens, at).length === 0
}

/** Without a schema, a name that the tenant lacks would be found further along the search path, and dropped there. */
export function qualifyBareTargets (tokens: readonly Token[], targets: readonly Target[]): Edit[] {
  const existing = targets.filter((target) => !isNew(target))
  if (existing.length === 0) return []
  const qualified = new Set(tokens.filter((_, at) => tokens[at - 1]?.text === '.'))
  return existing.filter(({ token }) => !qualified.has(token)).map(({ token, schema }) =>
    replaceMarked(token, (to) => `${schema === 'pg_temp' ? ' pg_temp' : renderSchema(to)}.${token.text}`))
}
