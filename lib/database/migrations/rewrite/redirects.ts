// Edits to the names in a command, which keep the command inside the tenant's schema.
import { identifier } from '../../../shared/postgres/quote.js'
import type { Token } from '../../sql/tokens.js'
import { readName, toWord } from '../../sql/words.js'
import { isNew, type Target } from './targets.js'
import { renderSchema, replace, replaceMarked, type Edit } from './template.js'

/** Stands in place of a schema: drop the qualifier, so that the search path decides when the statement runs. */
export const USE_SEARCH_PATH = Symbol('use search path')

/**
 * Returns the schema that `public.name` means, or `undefined` for the tenant's. `name` is `undefined` in dynamic SQL
 * that fills the name in when it runs.
 */
export type ResolveSchema = (name: string | undefined) => string | typeof USE_SEARCH_PATH | undefined

const VERBS_WITH_SCHEMA_CLAUSE = ['alter', 'create', 'grant', 'revoke', 'comment', 'security', 'reindex']
const BEFORE_SCHEMA = ['set', 'in', 'on', 'reindex']

/** The items of the comma-separated list of single tokens that starts at `at`. */
export function readList (tokens: readonly Token[], at: number): Token[] {
  let end = at + 1
  while (tokens[end]?.text === ',') end += 2
  return tokens.slice(at, end).filter((token) => token.text !== ',')
}

/** Whether dynamic SQL will add to the name at `at`, as in `'public.log_%s'` and `'public.log_' || year`. */
function isPartialName (tokens: readonly Token[], at: number): boolean {
  return tokens[at + 1]?.text === '%' || (at === tokens.length - 1 && readName(tokens[at])?.endsWith('_') === true)
}

/** Redirects each `public.` before a name. The names of `tenantTargets` always go to the tenant's schema. */
export function redirectQualifiers (
  tokens: readonly Token[],
  tenantTargets: readonly Target[],
  resolveSchema: ResolveSchema
): Edit[] {
  const targetTokens = new Set(tenantTargets.map(({ token }) => token))
  const definesOperator = toWord(tokens[1]) === 'operator'
  return tokens.flatMap((token, at) => {
    const [dot, nameToken] = [tokens[at + 1], tokens[at + 2]]
    if (dot?.text !== '.' || readName(token) !== 'public') return []
    const name = readName(nameToken)
    // OPERATOR(public.<->) names an extension's operator, which stays where it is.
    const isOperator = name === undefined && toWord(tokens[at - 2]) === 'operator' && tokens[at - 1]?.text === '('
    if (isOperator && !definesOperator) return []
    if (nameToken !== undefined && targetTokens.has(nameToken)) return replaceMarked(token, renderSchema)
    const schema = resolveSchema(isPartialName(tokens, at + 2) ? undefined : name)
    if (schema === undefined) return replaceMarked(token, renderSchema)
    if (schema === USE_SEARCH_PATH) return replace(token, dot, () => '')
    return schema === 'public' ? [] : replace(token, token, () => identifier(schema))
  })
}

/** Redirects `public` after the keyword SCHEMA, as in `SET SCHEMA public` and `ALL TABLES IN SCHEMA public`. */
export function redirectSchemaClauses (tokens: readonly Token[]): Edit[] {
  const verb = toWord(tokens[0])
  if (!VERBS_WITH_SCHEMA_CLAUSE.includes(verb)) return []
  return tokens.flatMap((token, at) => {
    if (toWord(token) !== 'schema') return []
    const before = toWord(tokens[at - 1])
    const followsReindexOptions = verb === 'reindex' && before === ')'
    if (!BEFORE_SCHEMA.includes(before) && !followsReindexOptions) return []
    const first = toWord(tokens[at + 1]) === 'concurrently' ? at + 2 : at + 1
    return readList(tokens, first)
      .filter((name) => readName(name) === 'public')
      .map((name) => replaceMarked(name, renderSchema))
  })
}

/**
 * Adds the schema to the unqualified name of each object that is changed or dropped. Otherwise, if the tenant lacked
 * the object, Postgres would find one of that name further along the search path, and change or drop that.
 */
export function qualifyBareTargets (tokens: readonly Token[], targets: readonly Target[]): Edit[] {
  const existing = targets.filter((target) => !isNew(target))
  if (existing.length === 0) return []
  const qualified = new Set(tokens.filter((_, at) => tokens[at - 1]?.text === '.'))
  return existing.filter(({ token }) => !qualified.has(token)).map(({ token, schema }) =>
    replaceMarked(token, (to) => `${schema === 'pg_temp' ? ' pg_temp' : renderSchema(to)}.${token.text}`))
}
