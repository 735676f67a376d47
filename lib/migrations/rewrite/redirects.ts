// The edits to a command's own tokens that keep it inside the schema that it is rendered for.
import { identifier } from '../../sql/quote.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, nameOf, nameOrStringOf, wordOf } from '../../sql/words.js'
import { isNew, type Target } from './targets.js'
import { replace, replaceMarked, schemaSql, type Edit } from './template.js'

const BEFORE_SCHEMA = new Set(['set', 'in', 'on', 'reindex', ')'])

/** The items of the comma-separated list of single tokens that starts at `at`. */
export function listAt (tokens: readonly Token[], at: number): Token[] {
  let end = at + 1
  while (tokens[end]?.text === ',') end += 2
  return tokens.slice(at, end).filter((token) => token.text !== ',')
}

/** `schemaOf` gives the schema that `public.name` means, or `undefined` for the tenant's. */
export function qualifiers (tokens: readonly Token[], targets: readonly Target[], schemaOf: (name: string) => string | undefined): Edit[] {
  const changed = new Set(targets.map(({ token }) => token))
  const isAboutOperator = wordOf(tokens[1]) === 'operator'
  return tokens.flatMap((token, at) => {
    if (tokens[at + 1]?.text !== '.' || nameOf(token) !== 'public') return []
    const next = tokens[at + 2]
    const name = nameOf(next)
    // OPERATOR(public.<->) names an extension's operator. In dynamic SQL the name may be still to come, or only begun.
    const isOperator = name === undefined && wordOf(tokens[at - 2]) === 'operator' && tokens[at - 1]?.text === '('
    const isBegun = name !== undefined && (tokens[at + 3]?.text === '%' || (name.endsWith('_') && at + 3 === tokens.length))
    if (isOperator && !isAboutOperator) return []
    const schema = name === undefined || isBegun || (next !== undefined && changed.has(next)) ? undefined : schemaOf(name)
    if (schema === undefined) return replaceMarked(token, schemaSql)
    return schema === 'public' ? [] : replace(token, token, () => identifier(schema))
  })
}

export function schemaClauses (tokens: readonly Token[]): Edit[] {
  const verb = wordOf(tokens[0])
  if (!['alter', 'create', 'grant', 'revoke', 'comment', 'security', 'reindex'].includes(verb)) return []
  return tokens.flatMap((token, at) => {
    const before = wordOf(tokens[at - 1])
    if (wordOf(token) !== 'schema' || !BEFORE_SCHEMA.has(before) || (before === ')' && verb !== 'reindex')) return []
    const first = wordOf(tokens[at + 1]) === 'concurrently' ? at + 2 : at + 1
    return listAt(tokens, first).filter((name) => nameOf(name) === 'public').map((name) => replaceMarked(name, schemaSql))
  })
}

/** Puts the tenant's schema before each `public` in the list at `at`. */
export function beforePublic (tokens: readonly Token[], at: number): Edit[] {
  return listAt(tokens, at).filter((name) => nameOrStringOf(name) === 'public')
    .map((name) => replaceMarked(name, (to) => `${schemaSql(to)}, ${name.text}`))
}

/** A function pinned to `public` alone would read the shared rows instead of its tenant's tables. */
export function routinePath (tokens: readonly Token[]): Edit[] {
  const cursor = new Cursor(tokens)
  if (!cursor.take('create or replace', 'create', 'alter') || !cursor.take('function', 'procedure', 'routine')) return []
  while (cursor.seek('set')) {
    if (cursor.take('search_path', '"search_path"') && cursor.take('to', '=')) return beforePublic(tokens, cursor.at)
  }
  return []
}

/** Without a schema, a name that the tenant lacks would be found further along the search path, and dropped there. */
export function bareTargets (tokens: readonly Token[], targets: readonly Target[]): Edit[] {
  const existing = targets.filter((target) => !isNew(target))
  if (existing.length === 0) return []
  const qualified = new Set(tokens.filter((_, at) => tokens[at - 1]?.text === '.'))
  return existing.filter(({ token }) => !qualified.has(token)).map(({ token, schema }) =>
    replaceMarked(token, (to) => `${schema === 'pg_temp' ? ' pg_temp' : schemaSql(to)}.${token.text}`))
}
