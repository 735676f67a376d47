// A migration that was written for a database of its own asks the catalogues by bare name. Where tenants share a
// database, each catalogue in a FROM list is replaced by a subquery that shows what that database would have held.
import { literal } from '../../../shared/postgres/quote.js'
import { stringValueOf } from '../../sql/strings.js'
import { OPEN_POLICY, OWN_LEDGER } from '../../sql/system-tables.js'
import type { Token } from '../../sql/tokens.js'
import { nameOf, toWord } from '../../sql/words.js'
import { findComparedColumn, matchBrackets, isSchemaColumn } from './comparisons.js'
import { replace, type Edit } from './template.js'

/** Gives a condition on the row `seen`, from the SQL list of the names of the schemas to show. */
type Filter = (schemas: string) => string

/** Aliases keep the subqueries' columns from clashing with the variables of a PL/pgSQL block. */
const ROW = 'tenancy_seen'
const excludeLedger = (column: string): string =>
  `${column}::pg_catalog.text not in ('${OWN_LEDGER}', '${OWN_LEDGER}_pkey')`
const matchSchemas = (oid: string, schemas: string): string =>
  `${oid} in (select tenancy_n.oid from pg_catalog.pg_namespace tenancy_n where tenancy_n.nspname in (${schemas}))`

const filterByName =
  (schema: string, table?: string): Filter =>
    (schemas) =>
    `${ROW}.${schema}::pg_catalog.name in ` +
    `(${schemas})${table === undefined ? '' : ` and ${excludeLedger(`${ROW}.${table}`)}`}`
const filterByOid = (schema: string, name: string): Filter => (schemas) =>
  `${matchSchemas(`${ROW}.${schema}`, schemas)} and ${excludeLedger(`${ROW}.${name}`)}`
const filterByParent = (column: string, parent: string, schema: string, name: string): Filter => (schemas) =>
  `exists (select from pg_catalog.${parent} tenancy_p where tenancy_p.oid = ${ROW}.${column} ` +
  `and ${matchSchemas(`tenancy_p.${schema}`, schemas)} and ${excludeLedger(`tenancy_p.${name}`)})`
const filterByTable = (column: string): Filter => filterByParent(column, 'pg_class', 'relnamespace', 'relname')
const includeExtensions =
  (filter: Filter): Filter =>
    (schemas) =>
    `(${filter(schemas)} or exists (select from pg_catalog.pg_depend tenancy_d ` +
    `where tenancy_d.classid = ${ROW}.tableoid and tenancy_d.objid = ${ROW}.oid and tenancy_d.deptype = 'e'))`
const toEntries = (names: string, filter: Filter): Array<[string, Filter]> => names.split(' ').map((name) => [name, filter])

const PG_CATALOG = new Map<string, Filter>([
  ['pg_namespace', filterByName('nspname')],
  ['pg_class', filterByOid('relnamespace', 'relname')],
  ['pg_constraint', filterByOid('connamespace', 'conname')],
  ['pg_statistic_ext', filterByOid('stxnamespace', 'stxname')],
  ['pg_type', includeExtensions(filterByOid('typnamespace', 'typname'))],
  ['pg_proc', includeExtensions(filterByOid('pronamespace', 'proname'))],
  ['pg_collation', includeExtensions(filterByOid('collnamespace', 'collname'))],
  ['pg_operator', includeExtensions(filterByOid('oprnamespace', 'oprname'))],
  ['pg_ts_config', includeExtensions(filterByOid('cfgnamespace', 'cfgname'))],
  ['pg_ts_dict', includeExtensions(filterByOid('dictnamespace', 'dictname'))],
  ['pg_enum', filterByParent('enumtypid', 'pg_type', 'typnamespace', 'typname')],
  ['pg_attribute', filterByTable('attrelid')],
  ['pg_attrdef', filterByTable('adrelid')],
  ['pg_index', filterByTable('indrelid')],
  ['pg_trigger', filterByTable('tgrelid')],
  ['pg_policy', filterByTable('polrelid')],
  ['pg_rewrite', filterByTable('ev_class')],
  ['pg_inherits', filterByTable('inhrelid')],
  ['pg_partitioned_table', filterByTable('partrelid')],
  ['pg_sequence', filterByTable('seqrelid')],
  ...toEntries(
    'pg_tables pg_indexes pg_policies pg_rules pg_stats pg_publication_tables',
    filterByName('schemaname', 'tablename')
  ),
  ...['stat_user', 'stat_all', 'statio_user', 'statio_all'].flatMap((kind) =>
    toEntries(`pg_${kind}_tables pg_${kind}_indexes`, filterByName('schemaname', 'relname'))
  ),
  ...toEntries('pg_views pg_matviews pg_sequences pg_statio_user_sequences pg_statio_all_sequences', filterByName('schemaname'))
])
const INFORMATION_SCHEMA = new Map<string, Filter>([
  ...toEntries('tables columns views table_constraints key_column_usage table_privileges column_privileges role_table_grants',
    filterByName('table_schema', 'table_name')),
  ...toEntries('referential_constraints check_constraints constraint_column_usage constraint_table_usage domain_constraints',
    filterByName('constraint_schema')),
  ...toEntries('routines parameters routine_privileges', filterByName('specific_schema')),
  ['user_defined_types', filterByName('user_defined_type_schema')],
  ['attributes', filterByName('udt_schema')],
  ['schemata', filterByName('schema_name')],
  ['sequences', filterByName('sequence_schema')],
  ['triggers', filterByName('trigger_schema')],
  ['domains', filterByName('domain_schema')]
])
/** Our own policy must not make a table look as if it had one of the app's. */
const POLICY_NAME_COLUMN = new Map([['pg_policy', 'polname'], ['pg_policies', 'policyname']])

const AFTER_TABLE = new Set([
  'where',
  'join',
  'inner',
  'left',
  'right',
  'full',
  'cross',
  'natural',
  'on',
  'using',
  'group',
  'order',
  'limit',
  'offset',
  'fetch',
  'having',
  'window',
  'union',
  'intersect',
  'except',
  'for',
  'loop',
  'then',
  'into',
  'returning',
  'with',
  'end',
  'and',
  'or',
  'when'
])
const NAME_COLUMN =
  /^(?:relname|tablename|table_name|viewname|matviewname|typname|udt_name|proname|routine_name|opcname|cfgname|dictname)$/
const OID_COLUMN =
  /^(?:oid|attrelid|conrelid|indrelid|indexrelid|tgrelid|polrelid|adrelid|enumtypid|inhparent|inhrelid)$/

interface Reference {
  readonly first: Token
  readonly at: number
  readonly schema: 'pg_catalog' | 'information_schema'
  readonly name: string
}

function findReferences (tokens: readonly Token[]): Reference[] {
  return tokens.flatMap((token, at): Reference[] => {
    const name = nameOf(token) ?? ''
    const qualifier = tokens[at - 1]?.text === '.' ? nameOf(tokens[at - 2]) : undefined
    const schema = qualifier === 'information_schema' ? qualifier : 'pg_catalog'
    if (!(schema === 'pg_catalog' ? PG_CATALOG : INFORMATION_SCHEMA).has(name) || (qualifier ?? schema) !== schema) {
      return []
    }
    const start = qualifier === undefined ? at : at - 2
    let before = start - 1
    while (tokens[before]?.text === '(') before--
    const isInFromList = ['from', 'join', 'using'].includes(toWord(tokens[before])) || tokens[start - 1]?.text === ','
    const isRead =
      isInFromList && toWord(tokens[before - 1]) !== 'delete' && !['.', '('].includes(toWord(tokens[at + 1]))
    return isRead ? [{ first: tokens[start] ?? token, at, schema, name }] : []
  })
}

/** The catalogues that one command reads. */
export class CatalogueQueries {
  readonly #tokens: readonly Token[]
  readonly #references: readonly Reference[]
  readonly #selects: ReadonlyArray<readonly [from: number, to: number]>

  constructor (tokens: readonly Token[]) {
    this.#tokens = tokens
    this.#references = findReferences(tokens)
    const closers = this.#references.length === 0 ? [] : [...matchBrackets(tokens)]
    const nested = closers.filter(([open]) => ['select', 'with'].includes(toWord(tokens[open + 1])))
    const isOuter = ({ at }: Reference): boolean => !nested.some(([from, to]) => from < at && at < to)
    this.#selects = [
      ...nested.sort(([a], [b]) => b - a),
      ...(this.#references.some(isOuter) ? [[-1, tokens.length] as const] : [])
    ]
  }

  get isEmpty (): boolean {
    return this.#references.length === 0
  }

  /**
   * Whether the token is in a query of a catalogue, and not in one of the app's tables that stands beside or inside it.
   */
  isInQuery (at: number): boolean {
    const [from = 0, to = 0] = this.#around(at)[0] ?? []
    return this.#references.some((reference) => from < reference.at && reference.at < to)
  }

  /** Whether the query around a token asks only about what is outside the tenant's schema, such as a shared table. */
  isAboutOthers (at: number, isOthers: (name: string) => boolean): boolean {
    for (const [from, to] of this.#around(at)) {
      const names = this.#positions(from, to).flatMap((each) =>
        NAME_COLUMN.test(this.#columnComparedWithString(each) ?? '') ? stringValueOf(this.#tokens[each]) ?? [] : [])
      if (names.length > 0) return names.every(isOthers)
      if (this.#tokens.slice(from + 1, to).some((token) => nameOf(token) === 'extnamespace')) return true
    }
    return false
  }

  /**
   * `schemas` are shown beside the tenant's own. Without them only our own policy is hidden, as suits a tenant's own
   * database. `isCut` says that the command is a piece of dynamic SQL, which may go on with an alias.
   */
  edits (schemas: readonly string[] | undefined, isOthers: (name: string) => boolean, isCut: boolean): Edit[] {
    const tokens = this.#tokens
    const named = this.#positions(-1, this.isEmpty ? 0 : tokens.length).flatMap((at) =>
      isSchemaColumn(this.#columnComparedWithString(at)) ? stringValueOf(tokens[at]) ?? [] : [])
    const others = [...new Set(['pg_catalog', 'information_schema', ...(schemas ?? []), ...named])].filter(
      (name) => name !== 'public'
    )
    return this.#references.flatMap(({ first, at, schema, name }) => {
      const isFiltered = schemas !== undefined && !this.isAboutOthers(at, isOthers) && !this.#namesOneObject(at)
      const filter = isFiltered ? (schema === 'pg_catalog' ? PG_CATALOG : INFORMATION_SCHEMA).get(name) : undefined
      const policyName = POLICY_NAME_COLUMN.get(name)
      const next = tokens[at + 1]
      if ((filter === undefined && policyName === undefined) || (isCut && next?.text === '%')) return []
      const hasAlias = nameOf(next) !== undefined && !AFTER_TABLE.has(toWord(next))
      // Extensions' types and functions are shown, and queries join them to their schema.
      const shown = [...others, ...name === 'pg_namespace' && this.#references.length > 1 ? ['public'] : []]
      // A column can be written with the catalogue's schema, which a subquery does not have.
      const isQualifier = (each: number): boolean =>
        nameOf(tokens[each]) === schema && nameOf(tokens[each + 2]) === name && tokens[each + 3]?.text === '.'
      const qualifiers = tokens.flatMap((token, each) =>
        isQualifier(each) ? replace(token, tokens[each + 1] ?? token, () => '') : []
      )
      return [...qualifiers, replace(first, tokens[at] ?? first, (to) => {
        const list = [
          ...[to.schema, ...shown].map(literal),
          'pg_catalog.pg_my_temp_schema()::pg_catalog.regnamespace::pg_catalog.name'
        ]
        const conditions = [
          filter?.(list.join(', ')) ?? [],
          policyName === undefined ? [] : `${ROW}.${policyName} <> '${OPEN_POLICY}'`
        ]
        return (
          `(select ${ROW}.* from ${schema}.${name} ${ROW} where ` +
          `${conditions.flat().join(' and ')})${hasAlias ? '' : ` ${name}`}`
        )
      })]
    })
  }

  /** As in `conrelid = 'notes'::regclass`. The name is then resolved like any other, and needs no filter. */
  #namesOneObject (at: number): boolean {
    const [from = 0, to = 0] = this.#around(at)[0] ?? []
    return this.#positions(from, to).some((each) => {
      const [word, cast] = [toWord(this.#tokens[each]), toWord(this.#tokens[each + 3])]
      const isLookup = /^(?:to_reg(?:class|type|proc|procedure)|tg_relid)$/.test(word) ||
        (this.#tokens[each + 1]?.text === ':' && /^reg(?:class|type|proc|procedure)$/.test(cast))
      return (
        isLookup &&
        this.#tokens[each - 1]?.text === '=' &&
        OID_COLUMN.test(nameOf(this.#tokens[each - 2]) ?? '') &&
        this.#around(each)[0]?.[0] === from
      )
    })
  }

  #columnComparedWithString (at: number): string | undefined {
    return stringValueOf(this.#tokens[at]) === undefined ? undefined : findComparedColumn(this.#tokens, at)
  }

  /** Innermost first. */
  #around (at: number): ReadonlyArray<readonly [number, number]> {
    return this.#selects.filter(([from, to]) => from < at && at < to)
  }

  #positions (from: number, to: number): number[] {
    return Array.from({ length: Math.max(0, to - from - 1) }, (_, index) => from + 1 + index)
  }
}
