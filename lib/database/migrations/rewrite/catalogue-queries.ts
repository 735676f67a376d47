// Limits a migration's queries of the catalogues to the tenant's schema. A migration that was written for a database of
// its own asks, say, whether pg_type has a type "mood", and in a shared database it would find another tenant's. So
// each catalogue in a FROM list is replaced by a subquery that shows what a database of its own would have held.
import { literal } from '../../../shared/postgres/quote.js'
import { readStringValue } from '../../sql/strings.js'
import { OPEN_POLICY } from '../../sql/system-tables.js'
import type { Token } from '../../sql/tokens.js'
import { readName, toWord } from '../../sql/words.js'
import { findFilter, ROW, type CatalogueSchema } from './catalogue-filters.js'
import { findComparedColumn, isSchemaColumn, matchBrackets } from './comparisons.js'
import { replace, type Edit } from './template.js'

/** A catalogue in a FROM list. */
interface CatalogueReference {
  /** The first token of the catalogue's name, which may be its schema. */
  readonly first: Token
  /** The position of the catalogue's own name. */
  readonly at: number
  readonly schema: CatalogueSchema
  readonly name: string
}

/** The positions just outside a query's tokens: those of its parentheses, if it is a subquery. */
type Bounds = readonly [from: number, to: number]
/** Tells whether a name means an object outside the tenant's schema. */
type IsOutside = (name: string) => boolean

const TEMPORARY_SCHEMA = 'pg_catalog.pg_my_temp_schema()::pg_catalog.regnamespace::pg_catalog.name'
/** These catalogues list policies. `OPEN_POLICY` is hidden there, or the table would seem to have one of the app's. */
const POLICY_NAME_COLUMN = new Map([['pg_policy', 'polname'], ['pg_policies', 'policyname']])
/** Keywords that can follow a table's name, and so are not its alias. */
const AFTER_TABLE = new Set([
  'where', 'join', 'inner', 'left', 'right', 'full', 'cross', 'natural', 'on', 'using', 'group', 'order', 'limit',
  'offset', 'fetch', 'having', 'window', 'union', 'intersect', 'except', 'for', 'loop', 'then', 'into', 'returning',
  'with', 'end', 'and', 'or', 'when'
])
const NAME_COLUMNS = new Set([
  'relname', 'tablename', 'table_name', 'viewname', 'matviewname', 'typname', 'udt_name', 'proname', 'routine_name',
  'opcname', 'cfgname', 'dictname'
])
const OID_COLUMNS = new Set([
  'oid', 'attrelid', 'conrelid', 'indrelid', 'indexrelid', 'tgrelid', 'polrelid', 'adrelid', 'enumtypid', 'inhparent',
  'inhrelid'
])

const contains = ([from, to]: Bounds, at: number): boolean => from < at && at < to

function listPositions ([from, to]: Bounds): number[] {
  return Array.from({ length: Math.max(0, to - from - 1) }, (_, index) => from + 1 + index)
}

/** Whether the name from `start` to `end` is a table that is read, and not a qualifier, a call or a DELETE's target. */
function isReadAsTable (tokens: readonly Token[], start: number, end: number): boolean {
  let before = start - 1
  while (tokens[before]?.text === '(') before--
  const isInFromList = ['from', 'join', 'using'].includes(toWord(tokens[before])) || tokens[start - 1]?.text === ','
  return isInFromList && toWord(tokens[before - 1]) !== 'delete' && !['.', '('].includes(toWord(tokens[end + 1]))
}

function findReferences (tokens: readonly Token[]): CatalogueReference[] {
  return tokens.flatMap((token, at): CatalogueReference[] => {
    const qualifier = tokens[at - 1]?.text === '.' ? readName(tokens[at - 2]) : undefined
    const schema = qualifier ?? 'pg_catalog'
    if (schema !== 'pg_catalog' && schema !== 'information_schema') return []
    const name = readName(token) ?? ''
    const start = qualifier === undefined ? at : at - 2
    if (findFilter(schema, name) === undefined || !isReadAsTable(tokens, start, at)) return []
    return [{ first: tokens[start] ?? token, at, schema, name }]
  })
}

/** The command's subqueries, innermost first, and then the whole command if it reads a catalogue outside them. */
function findQueries (tokens: readonly Token[], references: readonly CatalogueReference[]): Bounds[] {
  if (references.length === 0) return []
  const subqueries: Bounds[] = [...matchBrackets(tokens)]
    .filter(([open]) => ['select', 'with'].includes(toWord(tokens[open + 1])))
    .sort(([a], [b]) => b - a)
  const areAllInSubqueries = references.every(({ at }) => subqueries.some((bounds) => contains(bounds, at)))
  return areAllInSubqueries ? subqueries : [...subqueries, [-1, tokens.length]]
}

/** Whether the value at `at` is one object's oid, and is compared with an oid column: `oid = 'notes'::regclass`. */
function isOidComparison (tokens: readonly Token[], at: number): boolean {
  if (tokens[at - 1]?.text !== '=' || !OID_COLUMNS.has(readName(tokens[at - 2]) ?? '')) return false
  if (/^(?:to_reg(?:class|type|proc|procedure)|tg_relid)$/.test(toWord(tokens[at]))) return true
  return tokens[at + 1]?.text === ':' && /^reg(?:class|type|proc|procedure)$/.test(toWord(tokens[at + 3]))
}

/** A subquery has no schema, so a column such as `pg_catalog.pg_class.relname` must lose its first part. */
function removeSchemaFromColumns (tokens: readonly Token[], { schema, name }: CatalogueReference): Edit[] {
  return tokens.flatMap((token, at) => {
    const startsColumn = readName(token) === schema && readName(tokens[at + 2]) === name && tokens[at + 3]?.text === '.'
    return startsColumn ? replace(token, tokens[at + 1] ?? token, () => '') : []
  })
}

export function readsCatalogue (tokens: readonly Token[]): boolean {
  return findReferences(tokens).length > 0
}

/** The queries of catalogues in one command. */
export class CatalogueQueries {
  readonly #tokens: readonly Token[]
  readonly #references: readonly CatalogueReference[]
  readonly #queries: readonly Bounds[]

  constructor (tokens: readonly Token[]) {
    this.#tokens = tokens
    this.#references = findReferences(tokens)
    this.#queries = findQueries(tokens, this.#references)
  }

  /** Whether the innermost query around the token reads a catalogue, and not only the app's own tables. */
  isInQuery (at: number): boolean {
    const query = this.#findInnermostQuery(at)
    return query !== undefined && this.#references.some((reference) => contains(query, reference.at))
  }

  /** Whether the query around the token asks only about objects outside the tenant's schema, such as a shared table. */
  asksAboutOutside (at: number, isOutside: IsOutside): boolean {
    for (const query of this.#queries.filter((bounds) => contains(bounds, at))) {
      const names = this.#listComparedStrings(query, (column) => NAME_COLUMNS.has(column))
      if (names.length > 0) return names.every(isOutside)
      const asksAboutExtension = listPositions(query).some((each) => readName(this.#tokens[each]) === 'extnamespace')
      if (asksAboutExtension) return true
    }
    return false
  }

  /**
   * Builds the edits that replace each catalogue with a subquery. `extraSchemas` are shown beside the tenant's own. If
   * it is `undefined`, as for a tenant's own database, all schemas are shown and only `OPEN_POLICY` is hidden.
   */
  buildEdits (extraSchemas: readonly string[] | undefined, isOutside: IsOutside, isDynamic: boolean): Edit[] {
    if (this.#references.length === 0) return []
    const tokens = this.#tokens
    // A schema that the command asks for by name stays visible.
    const namedSchemas = this.#listComparedStrings([-1, tokens.length], isSchemaColumn)
    const visible = new Set(['pg_catalog', 'information_schema', ...extraSchemas ?? [], ...namedSchemas])
    visible.delete('public')
    return this.#references.flatMap((reference) => {
      const { at, name } = reference
      // In dynamic SQL a placeholder may continue the name or hold an alias, so the text cannot be replaced safely.
      if (isDynamic && tokens[at + 1]?.text === '%') return []
      const isFiltered = extraSchemas !== undefined && !this.asksAboutOutside(at, isOutside) && !this.#picksByOid(at)
      if (!isFiltered && !POLICY_NAME_COLUMN.has(name)) return []
      // Extensions' types and functions are shown, so a query that joins them to their schema must find `public`.
      const isJoinedToSchemas = name === 'pg_namespace' && this.#references.length > 1
      const schemas = isJoinedToSchemas ? [...visible, 'public'] : [...visible]
      const subquery = this.#replaceWithSubquery(reference, isFiltered ? schemas : undefined)
      return [...removeSchemaFromColumns(tokens, reference), subquery]
    })
  }

  /** The subquery shows the tenant's schema and `schemas`, or every schema if that is `undefined`. */
  #replaceWithSubquery ({ first, at, schema, name }: CatalogueReference, schemas: readonly string[] | undefined): Edit {
    const filter = findFilter(schema, name)
    const policyColumn = POLICY_NAME_COLUMN.get(name)
    const next = this.#tokens[at + 1]
    const hasAlias = readName(next) !== undefined && !AFTER_TABLE.has(toWord(next))
    const alias = hasAlias ? '' : ` ${name}`
    return replace(first, this.#tokens[at] ?? first, (to) => {
      const conditions: string[] = []
      if (filter !== undefined && schemas !== undefined) {
        conditions.push(filter([...[to.schema, ...schemas].map(literal), TEMPORARY_SCHEMA].join(', ')))
      }
      if (policyColumn !== undefined) conditions.push(`${ROW}.${policyColumn} <> '${OPEN_POLICY}'`)
      return `(select ${ROW}.* from ${schema}.${name} ${ROW} where ${conditions.join(' and ')})${alias}`
    })
  }

  /**
   * Whether the query around the token picks one object by its oid, as in `conrelid = 'notes'::regclass`. That name is
   * resolved like any other, so the catalogue needs no filter.
   */
  #picksByOid (at: number): boolean {
    const query = this.#findInnermostQuery(at)
    if (query === undefined) return false
    return listPositions(query).some((each) =>
      isOidComparison(this.#tokens, each) && this.#findInnermostQuery(each) === query)
  }

  /** The values of the strings within `bounds` that are compared with a column that passes the test. */
  #listComparedStrings (bounds: Bounds, isWanted: (column: string) => boolean): string[] {
    return listPositions(bounds).flatMap((at) => {
      const value = readStringValue(this.#tokens[at])
      return value !== undefined && isWanted(findComparedColumn(this.#tokens, at) ?? '') ? [value] : []
    })
  }

  #findInnermostQuery (at: number): Bounds | undefined {
    return this.#queries.find((bounds) => contains(bounds, at))
  }
}
