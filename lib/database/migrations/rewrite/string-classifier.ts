// Tells the strings that Postgres will read as names or as SQL from those that are data, by where they stand.
import { stringValueOf } from '../../sql/strings.js'
import type { Token } from '../../sql/tokens.js'
import { nameOf, toWord } from '../../sql/words.js'
import { CatalogueQueries } from './catalogue-queries.js'
import { BEFORE_COMMAND, type Command, type Parameter } from './commands.js'
import { findComparedColumn, matchBrackets, isSchemaColumn } from './comparisons.js'

/**
 * - `sql`: is executed. `name`: names an object, as a regclass does. `lookup`: the same, for a test of whether it
 * exists.
 * - `schema`: is a schema's name as the catalogues hold it. `identifier`: as SQL spells it. `printed`: as Postgres
 * prints it.
 * - `path`: is a search path. `definition`: is compared with SQL that Postgres prints. `joined`: with a schema's and a
 * table's names joined.
 */
export type Role = 'sql' | 'name' | 'lookup' | 'schema' | 'identifier' | 'printed' | 'path' | 'definition' | 'joined'

export interface StringUse {
  readonly role: Role
  /** It is the first argument of format(), where a percent sign is special. */
  readonly isFormat: boolean
}

export interface ParameterRole {
  readonly name: string | undefined
  readonly role: Role | undefined
}

/** The parameters of a routine that the folder defines. */
export type ArgumentRoles = (routine: string) => readonly ParameterRole[] | undefined

const OBJECT_TYPE = /^reg(?:class|type|proc|procedure|config|dictionary|collation)$/
const TAKES_NAME = new RegExp(
  '^(?:nextval|currval|setval|pg_get_serial_sequence|pg_get_viewdef|pg_(?:total_)?relation_size|' +
    'pg_(?:table|indexes)_size|pg_partition_(?:tree|root|ancestors)|row_security_active|reg(?:class|type)|create_hypertable)$'
)
/** The first of two or more arguments names a text search configuration or dictionary. */
const TAKES_CONFIGURATION = /^(?:to_tsvector|(?:plain|phrase|websearch_)?to_tsquery|ts_lexize|unaccent)$/
const JOINS_STRINGS = /^(?:concat|concat_ws|coalesce|string_agg|array|unnest|array_to_string|array_append)$/
const PLACEHOLDER = /%(?:(\d+)\$)?-?\d*([sIL%])/g
const ENDS_EXECUTED = ['using', 'into', 'loop']
const BEFORE_ASSIGNMENT = new Set([...BEFORE_COMMAND, 'declare', 'for', 'foreach'])
const USES_ROWS = ['select', 'perform', 'insert', 'update', 'delete', 'merge']

const isCode = (role: Role | undefined): boolean => role === 'sql' || role === 'name' || role === 'lookup'

function roleOfType (type: string): Role | undefined {
  return type === 'regnamespace' ? 'identifier' : OBJECT_TYPE.test(type) ? 'name' : undefined
}

/** From a cast that follows the token at `at`. */
function roleOfCast (tokens: readonly Token[], at: number): Role | undefined {
  if (tokens[at + 1]?.text !== ':' || tokens[at + 2]?.text !== ':') return undefined
  const type = toWord(tokens[at + 3]) === 'pg_catalog' ? at + 5 : at + 3
  return roleOfType(toWord(tokens[type])) ?? (toWord(tokens[type]) === 'text' ? roleOfCast(tokens, type) : undefined)
}

/**
 * What the text around a piece of dynamic SQL makes of it. `kind` is as in format(): `s` as it is, `I` a name, `L` a
 * value.
 */
function roleBetween (before: string, after: string, kind: string, outer: Role | undefined): Role | undefined {
  const column = /(\w+)\s*=\s*('?)$/.exec(before)
  if (isSchemaColumn(column?.[1]?.toLowerCase()) && (kind === 'L' || column?.[2] === "'")) return 'schema'
  if (/\bsearch_path\s*(?:=|to)\s*$/i.test(before)) return kind === 's' ? 'path' : 'schema'
  if (kind === 'L') return roleOfType(/^::(\w+)/.exec(after)?.[1]?.toLowerCase() ?? '')
  if (before.endsWith('"') && after.startsWith('".')) return 'schema'
  if (after.startsWith('.') || /\bschema\s+$/i.test(before)) return kind === 'I' ? 'schema' : 'identifier'
  return kind === 's' && !before.endsWith("'") ? outer : undefined
}

function roleOfFormatArgument (format: string, index: number, outer: Role | undefined): Role | undefined {
  let position = 0
  for (const found of format.matchAll(PLACEHOLDER)) {
    if (found[2] === '%') continue
    position = found[1] === undefined ? position + 1 : Number(found[1])
    const role = roleBetween(
      format.slice(0, found.index),
      format.slice(found.index + found[0].length),
      found[2] ?? '',
      outer
    )
    if (position === index && role !== undefined) return role
  }
  return undefined
}

/** The roles of the strings and variables in one statement, or in one body. */
export class StringRoles {
  readonly strings = new Map<Token, StringUse>()
  readonly variables = new Map<string, Role>()
  readonly #argumentRoles: ArgumentRoles
  #tokens: readonly Token[] = []
  #closers = new Map<number, number>()
  #queries = new CatalogueQueries([])
  /** The command tests a record that a query of a catalogue may have filled. */
  #testsRecord = false
  readonly #readsCatalogue: boolean
  /** The names that queries give to the columns that hold a schema's name. */
  readonly #aliases = new Set<string | undefined>()

  constructor (commands: readonly Command[], argumentRoles: ArgumentRoles = () => undefined) {
    this.#argumentRoles = argumentRoles
    this.#readsCatalogue = commands.some(({ tokens }) => !new CatalogueQueries(tokens).isEmpty)
    for (const { tokens } of this.#readsCatalogue ? commands : []) {
      for (const [at, token] of tokens.entries()) {
        if (toWord(token) === 'as' && isSchemaColumn(nameOf(tokens[at - 1]))) {
          this.#aliases.add(nameOf(tokens[at + 1]) ?? '')
        }
      }
    }
    // A variable's use shows its role, and the next pass gives that to what is assigned to it.
    for (let known = -1; known < this.variables.size;) {
      known = commands.some(({ isNested }) => isNested) ? this.variables.size : Infinity
      for (const command of commands) this.#read(command)
    }
  }

  /** The role that a routine's body, or the parameter's type, gives to what is passed for it. */
  roleOfParameter ({ name, tokens }: Parameter, index: number): Role | undefined {
    const typed = tokens.slice(0, 4).map((token) => roleOfType(toWord(token))).find((role) => role !== undefined)
    return typed ?? this.variables.get(name ?? '') ?? this.variables.get(`$${index + 1}`)
  }

  #read ({ tokens, isNested }: Command): void {
    this.#tokens = tokens
    this.#closers = matchBrackets(tokens)
    this.#queries = new CatalogueQueries(this.#readsCatalogue ? tokens : [])
    this.#testsRecord = this.#readsCatalogue && !tokens.some((token) => USES_ROWS.includes(toWord(token)))
    this.#walk(0, tokens.length, undefined)
    if (!isNested) return
    for (let at = 0; at < tokens.length; at++) {
      const word = toWord(tokens[at])
      if (word === 'execute' && !['function', 'procedure', 'on'].includes(toWord(tokens[at + 1]))) {
        this.#walk(at + 1, this.#find(at, ENDS_EXECUTED), 'sql')
      } else if (word === 'into' && this.variables.has(nameOf(tokens[at + 1]) ?? '')) {
        const select = tokens.findIndex((token) => toWord(token) === 'select')
        if (select !== -1) {
          this.#walk(
            select + 1,
            Math.min(at, this.#find(select, ['from'])),
            this.variables.get(nameOf(tokens[at + 1]) ?? '')
          )
        }
      } else if (at === 0 || BEFORE_ASSIGNMENT.has(toWord(tokens[at - 1]))) {
        const role = this.variables.get(nameOf(tokens[at]) ?? '') ?? roleOfType(toWord(tokens[at + 1]))
        const value = role === undefined ? Infinity : this.#find(at, ['=', 'default', 'in']) + 1
        if (value < tokens.length) this.#walk(value, this.#find(value - 1, ['loop']), role)
      }
    }
  }

  /** The next position outside parentheses that has one of the words, or the end. */
  #find (from: number, words: readonly string[], to: number = this.#tokens.length): number {
    let at = from + 1
    while (at < to && !words.includes(toWord(this.#tokens[at]))) at = (this.#closers.get(at) ?? at) + 1
    return Math.min(at, to)
  }

  /** Reads an expression that has the role `outer`. */
  #walk (from: number, to: number, outer: Role | undefined, isFormat: boolean = false): void {
    const tokens = this.#tokens
    for (let at = from; at < to; at++) {
      const token = tokens[at]
      const close = this.#closers.get(at)
      if (close !== undefined) {
        this.#walkArguments(at, close, outer)
        at = close
      } else if (token?.kind === 'string' || token?.kind === 'dollar') {
        const role = this.#roleAt(at, outer) ?? this.#roleByContent(at, isFormat)
        if (role !== undefined) this.strings.set(token, { role, isFormat })
      } else if (
        token !== undefined &&
        token.kind !== 'symbol' &&
        token.kind !== 'number' &&
        !['.', '('].includes(toWord(tokens[at + 1]))
      ) {
        const role = this.#roleAt(at, outer)
        const name = nameOf(token) ?? token.text
        if (role !== undefined && this.variables.get(name) !== 'schema') this.variables.set(name, role)
      }
    }
  }

  #roleAt (at: number, outer: Role | undefined): Role | undefined {
    const tokens = this.#tokens
    const typed =
      roleOfCast(tokens, at) ?? (tokens[at]?.kind === 'string' ? roleOfType(toWord(tokens[at - 1])) : undefined)
    if (typed !== undefined) return typed
    const isAboutCatalogue = this.#testsRecord || this.#queries.isInQuery(at)
    const column = isAboutCatalogue || tokens[at]?.text === "'public'" ? findComparedColumn(tokens, at) : undefined
    if (column === 'regnamespace') return 'printed'
    if (column === 'current_schema' || column === 'tg_table_schema') return 'schema'
    if ((isAboutCatalogue && isSchemaColumn(column)) || this.#aliases.has(column)) return 'schema'
    if (isAboutCatalogue && column === 'indexdef') return 'definition'
    const isJoined =
      /^(?:tablename|table_name|relname|indexname)$/.test(column ?? '') && /^'public\./.test(tokens[at]?.text ?? '')
    if (isAboutCatalogue && isJoined) return 'joined'
    return isCode(outer) ? this.#roleInJoin(at, at, 's', outer) : outer
  }

  /** For what stands between two strings that `||` joins it to. */
  #roleInJoin (first: number, last: number, kind: string, outer: Role | undefined): Role | undefined {
    const tokens = this.#tokens
    const before = tokens[first - 1]?.text === '|' ? stringValueOf(tokens[first - 3]) : undefined
    const after = tokens[last + 1]?.text === '|' ? stringValueOf(tokens[last + 3]) : undefined
    const own = first === last ? stringValueOf(tokens[first]) : undefined
    // A string that holds more than a name is a piece of the statement, wherever it stands.
    return own !== undefined && /[\s']/.test(own) ? outer : roleBetween(before ?? '', after ?? '', kind, outer)
  }

  /** Data has no reason to put a quoted name after `public.`. */
  #roleByContent (at: number, isFormat: boolean): Role | undefined {
    const tokens = this.#tokens
    const text = tokens[at]?.text ?? ''
    const isBeforeName =
      tokens[at + 1]?.text === '|' && toWord(tokens[at + 3]) === 'quote_ident' && /\bpublic"?\.'$/i.test(text)
    return isBeforeName || (isFormat && /\bpublic"?\.%(?:\d+\$)?I/.test(text)) ? 'sql' : undefined
  }

  #walkArguments (open: number, close: number, outer: Role | undefined): void {
    const tokens = this.#tokens
    const callee = nameOf(tokens[open - 1]) ?? ''
    const starts = [open]
    while ((starts.at(-1) ?? close) < close) starts.push(this.#find(starts.at(-1) ?? close, [','], close))
    const count = starts.length - 1
    const compared =
      callee === 'coalesce' && this.#queries.isInQuery(open) && isSchemaColumn(findComparedColumn(tokens, open - 1))
        ? 'schema'
        : undefined
    const result =
      compared ??
      roleOfCast(tokens, close) ??
      (callee === 'cast' ? roleOfType(toWord(tokens[close - 1])) : undefined) ??
      outer
    const roleOf = (index: number): Role | undefined => {
      if (callee === 'format') {
        return index === 0
          ? result
          : isCode(result)
            ? roleOfFormatArgument(stringValueOf(tokens[open + 1]) ?? '', index, result)
            : undefined
      }
      if (callee === 'quote_ident' || callee === 'quote_literal') {
        return isCode(result)
          ? this.#roleInJoin(open - 1, close, callee === 'quote_ident' ? 'I' : 'L', result)
          : undefined
      }
      if (callee === 'to_regnamespace') return 'identifier'
      if (callee.startsWith('to_') && OBJECT_TYPE.test(callee.slice(3))) return 'lookup'
      if (index === 0 && (TAKES_NAME.test(callee) || (count > 1 && TAKES_CONFIGURATION.test(callee)))) return 'name'
      if (callee === 'tsvector_update_trigger') return index === 1 ? 'name' : undefined
      if (/^has_(?:table|sequence|function|type|any_column|schema)_privilege$/.test(callee) && index === count - 2) {
        return callee === 'has_schema_privilege' ? 'schema' : 'name'
      }
      const isCall =
        tokens[open]?.text === '(' &&
        callee !== '' &&
        !['execute', 'cast', 'then', 'else', 'in', 'select'].includes(callee)
      if (!isCall || JOINS_STRINGS.test(callee)) return result
      const first = (starts[index] ?? open) + 1
      const isNamed = ['=>', ':='].includes(toWord(tokens[first + 1]) + toWord(tokens[first + 2]))
      const parameters = this.#argumentRoles(callee)
      return (isNamed ? parameters?.find(({ name }) => name === nameOf(tokens[first])) : parameters?.[index])?.role
    }
    for (let index = 0; index < count; index++) {
      this.#walk(
        (starts[index] ?? open) + 1,
        starts[index + 1] ?? close,
        roleOf(index),
        callee === 'format' && index === 0
      )
    }
  }
}
