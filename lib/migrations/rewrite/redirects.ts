import type { Token } from '../../sql/tokens.js'
import { Cursor, nameOf, nameOrStringOf, wordOf } from '../../sql/words.js'
import { isNew, type Target } from './targets.js'
import type { Edit } from './template.js'

const SCHEMA = ['', ''] as const
const BEFORE_SCHEMA = new Set(['set', 'in', 'on', 'reindex', ')'])

/** The items of the comma-separated list of single tokens that starts at `at`. */
function listAt (tokens: readonly Token[], at: number): Token[] {
  let end = at + 1
  while (tokens[end]?.text === ',') end += 2
  return tokens.slice(at, end).filter((token) => token.text !== ',')
}

function qualifiers (tokens: readonly Token[], targets: readonly Target[], staysPublic: (name: string) => boolean): Edit[] {
  const changed = new Set(targets.map(({ token }) => token))
  const isAboutOperator = wordOf(tokens[1]) === 'operator'
  return tokens.filter((token, at) => {
    const next = tokens[at + 2]
    if (next === undefined || tokens[at + 1]?.text !== '.' || nameOf(token) !== 'public') return false
    const name = nameOf(next)
    // OPERATOR(public.<->) names an extension's operator.
    return name === undefined ? isAboutOperator : changed.has(next) || !staysPublic(name)
  }).map((token) => [token, SCHEMA])
}

function schemaClauses (tokens: readonly Token[]): Edit[] {
  const verb = wordOf(tokens[0])
  if (!['alter', 'create', 'grant', 'revoke', 'comment', 'security', 'reindex'].includes(verb)) return []
  return tokens.flatMap((token, at) => {
    const before = wordOf(tokens[at - 1])
    if (wordOf(token) !== 'schema' || !BEFORE_SCHEMA.has(before) || (before === ')' && verb !== 'reindex')) return []
    const first = wordOf(tokens[at + 1]) === 'concurrently' ? at + 2 : at + 1
    return listAt(tokens, first).filter((name) => nameOf(name) === 'public').map((name): Edit => [name, SCHEMA])
  })
}

/** A function pinned to `public` alone would read the shared rows instead of its tenant's tables. */
function routinePath (tokens: readonly Token[]): Edit[] {
  const cursor = new Cursor(tokens)
  if (!cursor.take('create or replace', 'create', 'alter') || !cursor.take('function', 'procedure', 'routine')) return []
  while (cursor.seek('set')) {
    if (!cursor.take('search_path', '"search_path"') || !cursor.take('to', '=')) continue
    return listAt(tokens, cursor.at).filter((name) => nameOrStringOf(name) === 'public').map((name) => [name, ['', `, ${name.text}`]])
  }
  return []
}

/** Without a schema, a name that the tenant lacks would be found further along the search path, and dropped there. */
function bareTargets (tokens: readonly Token[], targets: readonly Target[]): Edit[] {
  const existing = targets.filter((target) => !isNew(target))
  if (existing.length === 0) return []
  const qualified = new Set(tokens.filter((_, at) => tokens[at - 1]?.text === '.'))
  return existing.filter(({ token }) => !qualified.has(token))
    .map(({ token, schema }) => [token, schema === 'pg_temp' ? [` pg_temp.${token.text}`] : ['', `.${token.text}`]])
}

/** The edits that keep one command inside the schema that it is rendered for. */
export function redirectsOf (tokens: readonly Token[], targets: readonly Target[], staysPublic: (name: string) => boolean): Edit[] {
  return [...qualifiers(tokens, targets, staysPublic), ...schemaClauses(tokens), ...routinePath(tokens), ...bareTargets(tokens, targets)]
}
