// The ways in which Postgres can use a string other than as data, and the clues that casts and nearby text give.
import type { Token } from '../../sql/tokens.js'
import { toWord } from '../../sql/words.js'
import { isSchemaColumn } from './comparisons.js'

/**
 * How a string, or the value of a variable, is used:
 * - `sql`: it is executed.
 * - `name`: it names an object, as in `'notes'::regclass`.
 * - `lookup`: it names an object that may not exist, as in `to_regclass('notes')`.
 * - `schema`: it is a schema's name as the catalogues store it, with no quotes.
 * - `identifier`: it is a schema's name as SQL spells it.
 * - `printed`: it is a schema's name as Postgres prints it, with quotes only where they are needed.
 * - `path`: it is a search path.
 * - `definition`: it is compared with SQL that Postgres prints, such as the definition of an index.
 * - `joined`: it is compared with a schema's name and a table's name that are joined by a dot.
 */
export type Usage = 'sql' | 'name' | 'lookup' | 'schema' | 'identifier' | 'printed' | 'path' | 'definition' | 'joined'

/** How a value is put into dynamic SQL, in the letters of format(): `s` as it is, `I` as a name, `L` as a literal. */
export type Quoting = 's' | 'I' | 'L'

const OBJECT_TYPE = /^reg(?:class|type|proc|procedure|config|dictionary|collation)$/
const PLACEHOLDER = /%(?:(\d+)\$)?-?\d*([sIL%])/g
const TAKES_NAME = new RegExp(
  '^(?:nextval|currval|setval|pg_get_serial_sequence|pg_get_viewdef|pg_(?:total_)?relation_size|' +
    'pg_(?:table|indexes)_size|pg_partition_(?:tree|root|ancestors)|row_security_active|reg(?:class|type)|' +
    'create_hypertable)$'
)
/** With two or more arguments, these take the name of a text search configuration or dictionary first. */
const TAKES_CONFIGURATION = /^(?:to_tsvector|(?:plain|phrase|websearch_)?to_tsquery|ts_lexize|unaccent)$/
const TESTS_PRIVILEGE = /^has_(?:table|sequence|function|type|any_column|schema)_privilege$/

/** Whether Postgres parses the string, so that a piece of it gets its meaning from the text around that piece. */
export function isParsed (usage: Usage | undefined): boolean {
  return usage === 'sql' || usage === 'name' || usage === 'lookup'
}

/** Whether the whole string is a schema's name, in any spelling. */
export function isSchemaName (usage: Usage): boolean {
  return usage === 'schema' || usage === 'identifier' || usage === 'printed'
}

/** The usage of a value of this SQL type. */
export function findTypeUsage (type: string): Usage | undefined {
  if (type === 'regnamespace') return 'identifier'
  return OBJECT_TYPE.test(type) ? 'name' : undefined
}

/** The usage that a `::` cast after the token at `at` implies. It looks past casts to text. */
export function findCastUsage (tokens: readonly Token[], at: number): Usage | undefined {
  if (tokens[at + 1]?.text !== ':' || tokens[at + 2]?.text !== ':') return undefined
  const typeAt = toWord(tokens[at + 3]) === 'pg_catalog' ? at + 5 : at + 3
  const type = toWord(tokens[typeAt])
  return type === 'text' ? findCastUsage(tokens, typeAt) : findTypeUsage(type)
}

/** The usage of argument `index` out of `count`, if `callee` is a well-known function that takes a name there. */
export function findNameArgumentUsage (callee: string, index: number, count: number): Usage | undefined {
  if (callee === 'to_regnamespace') return 'identifier'
  if (callee.startsWith('to_') && OBJECT_TYPE.test(callee.slice('to_'.length))) return 'lookup'
  if (index === 0 && TAKES_NAME.test(callee)) return 'name'
  if (index === 0 && count > 1 && TAKES_CONFIGURATION.test(callee)) return 'name'
  // The privilege comes last, and the object just before it.
  if (index === count - 2 && TESTS_PRIVILEGE.test(callee)) return callee === 'has_schema_privilege' ? 'schema' : 'name'
  return undefined
}

/** The usage of a value that is put into dynamic SQL between two texts. `outer` is the usage of the whole. */
export function findUsageBetween (
  before: string,
  after: string,
  quoting: Quoting,
  outer: Usage | undefined
): Usage | undefined {
  // nspname = %L, or nspname = '%s'
  const [, column, openQuote] = /(\w+)\s*=\s*('?)$/.exec(before) ?? []
  if (isSchemaColumn(column?.toLowerCase()) && (quoting === 'L' || openQuote === "'")) return 'schema'
  // search_path = %s
  if (/\bsearch_path\s*(?:=|to)\s*$/i.test(before)) return quoting === 's' ? 'path' : 'schema'
  // %L::regclass
  if (quoting === 'L') return findTypeUsage(/^::(\w+)/.exec(after)?.[1]?.toLowerCase() ?? '')
  // "%s".notes
  if (before.endsWith('"') && after.startsWith('".')) return 'schema'
  // %I.notes, or in schema %I
  if (after.startsWith('.') || /\bschema\s+$/i.test(before)) return quoting === 'I' ? 'schema' : 'identifier'
  // Any other unquoted value is a piece of the SQL itself, unless it lands inside a string.
  return quoting === 's' && !before.endsWith("'") ? outer : undefined
}

/** The usage of an argument of format(), from the text around its placeholders. The format string is argument 0. */
export function findFormatArgumentUsage (format: string, index: number, outer: Usage | undefined): Usage | undefined {
  let position = 0
  for (const match of format.matchAll(PLACEHOLDER)) {
    const [placeholder, explicitPosition, quoting] = match
    if (quoting !== 's' && quoting !== 'I' && quoting !== 'L') continue
    position = explicitPosition === undefined ? position + 1 : Number(explicitPosition)
    if (position !== index) continue
    const [before, after] = [format.slice(0, match.index), format.slice(match.index + placeholder.length)]
    const usage = findUsageBetween(before, after, quoting, outer)
    if (usage !== undefined) return usage
  }
  return undefined
}
