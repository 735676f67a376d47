// Redirects `public` inside strings that name a schema or an object. Strings of SQL go back through the rewriter.
import { identifier } from '../../../shared/postgres/quote.js'
import { readStringValue } from '../../sql/strings.js'
import { tokenizeWithoutSpaces, type Token } from '../../sql/tokens.js'
import { readName, toWord } from '../../sql/words.js'
import type { CodeContext, QualifierResolver } from './context.js'
import type { Timing } from './dialect.js'
import type { NameFacts, NameResolver } from './name-resolver.js'
import { redirectQualifiers } from './redirects.js'
import { insertSchemaBeforePublic } from './search-path.js'
import type { Usage } from './string-usage.js'
import { replace, toTemplate, type Template } from './template.js'

const PLAIN_NAME = /^[a-z_][a-z0-9_]*$/
/** `public` in an index's definition, or in a LIKE pattern for one: `ON public.notes` and `%public.notes%`. */
const PUBLIC_IN_DEFINITION = /(?<=\bON (?:ONLY )?|^%)public(?=\.)/i
const BEFORE_EXPRESSION = ['execute', '=', 'select']

/** Writes a name as Postgres prints it, which is with quotes only where it needs them. */
const printName = (schema: string): string => PLAIN_NAME.test(schema) ? schema : identifier(schema)

/** Redirects a string in which `public` always means the tenant's schema. `undefined` if it needs no change. */
export function redirectSchemaString (
  value: string,
  usage: Exclude<Usage, 'sql' | 'name' | 'lookup'>
): Template | undefined {
  switch (usage) {
    case 'schema':
      return value === 'public' ? ({ schema }) => schema : undefined
    case 'printed':
      return value === 'public' ? ({ schema }) => printName(schema) : undefined
    case 'identifier':
      return /^\s*(?:public|"public")\s*$/i.test(value) ? ({ schema }) => identifier(schema) : undefined
    case 'joined':
      return value.startsWith('public.') ? ({ schema }) => schema + value.slice('public'.length) : undefined
    case 'definition': {
      const pieces = value.split(PUBLIC_IN_DEFINITION)
      return pieces.length === 1 ? undefined : ({ schema }) => pieces.join(printName(schema))
    }
    case 'path': {
      const edits = insertSchemaBeforePublic(tokenizeWithoutSpaces(value), 0)
      return edits.length === 0 ? undefined : toTemplate(value, 0, edits)
    }
  }
}

/** A migration may not use a central table, so a name that it shares with one can only mean the tenant's table. */
function meansTenantObject ({ isShared, own, common }: NameFacts, timing: Timing): boolean {
  if (isShared) return false
  return own !== undefined || (timing === 'now' && common?.isTable === true)
}

/**
 * Redirects a string that names an object, such as `'public.notes'::regclass`. `undefined` if it needs no change.
 * An existence test, such as `to_regclass('notes')`, is pinned to the tenant's schema, so that it does not find an
 * object of the same name further along the search path.
 */
export function redirectObjectName (
  value: string,
  isExistenceTest: boolean,
  context: CodeContext,
  names: NameResolver,
  qualifiers: QualifierResolver
): Template | undefined {
  const tokens = tokenizeWithoutSpaces(value)
  const isPinned = isExistenceTest && !context.isCommon
  const nameContext = isPinned ? { ...context, hasTenantPath: false } : context
  const edits = redirectQualifiers(tokens, [], (name) => qualifiers.resolve(name, nameContext, false))
  const [first, second] = tokens
  const bareName = isPinned && second?.text !== '.' ? readName(first) : undefined
  if (first !== undefined && bareName !== undefined && meansTenantObject(names.getFacts(bareName), context.timing)) {
    edits.push(replace(first, first, ({ schema }) => `${identifier(schema)}.${first.text}`))
  }
  return edits.length === 0 ? undefined : toTemplate(value, 0, edits)
}

/** For a piece of dynamic SQL at `at`: whether the pieces that `||` joins before it leave a quote open. */
export function startsInQuotes (tokens: readonly Token[], at: number): boolean {
  let quotes = 0
  for (let before = at - 1; before >= 0 && !BEFORE_EXPRESSION.includes(toWord(tokens[before])); before--) {
    if (tokens[before + 1]?.text === '|') quotes += (readStringValue(tokens[before]) ?? '').split("'").length - 1
  }
  return quotes % 2 === 1
}
