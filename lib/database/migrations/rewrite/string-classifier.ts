// Tells the strings that Postgres will read as names or as SQL from those that are data, by where they stand.
import { readStringValue } from '../../sql/strings.js'
import { isString, type Token } from '../../sql/tokens.js'
import { readName, toWord } from '../../sql/words.js'
import { CatalogueQueries, readsCatalogue } from './catalogue-queries.js'
import { BEFORE_COMMAND, type Command, type Parameter } from './commands.js'
import { findComparedColumn, isSchemaColumn, matchBrackets } from './comparisons.js'
import {
  findCastUsage,
  findFormatArgumentUsage,
  findNameArgumentUsage,
  findTypeUsage,
  findUsageBetween,
  isParsed,
  type Quoting,
  type Usage
} from './string-usage.js'

export interface ClassifiedString {
  readonly usage: Usage
  /** Whether the string is the first argument of format(), where a percent sign is special. */
  readonly isFormat: boolean
}

export interface ClassifiedParameter {
  readonly name: string | undefined
  readonly usage: Usage | undefined
}

/** Looks up the parameters of a routine that the migrations define. */
export type FindParameters = (routine: string) => readonly ClassifiedParameter[] | undefined

/** A pair of brackets and the comma-separated expressions in it. Most often these are a call's arguments. */
interface ArgumentList {
  /** The name before the opening bracket, or ''. */
  readonly callee: string
  readonly open: number
  readonly close: number
  /** The range of each expression's tokens. */
  readonly ranges: ReadonlyArray<readonly [from: number, to: number]>
}

/** The arguments of these functions end up in their result, and so are used as the result is. */
const COMBINES_STRINGS = /^(?:concat|concat_ws|coalesce|string_agg|array|unnest|array_to_string|array_append)$/
/** Parentheses after these keywords are not a call. */
const NOT_FUNCTIONS = ['execute', 'cast', 'then', 'else', 'in', 'select']
/** Before one of these, EXECUTE belongs to a trigger or a GRANT, and runs no dynamic SQL. */
const AFTER_STATIC_EXECUTE = ['function', 'procedure', 'on']
const AFTER_DYNAMIC_SQL = ['using', 'into', 'loop']
const BEFORE_ASSIGNMENT = new Set([...BEFORE_COMMAND, 'declare', 'for', 'foreach'])
const QUERY_VERBS = ['select', 'perform', 'insert', 'update', 'delete', 'merge']
const RELATION_COLUMN = /^(?:tablename|table_name|relname|indexname)$/

/** Whether the token could be a variable or a parameter. A qualifier or a function's name cannot. */
function mayBeVariable (token: Token, next: Token | undefined): boolean {
  return token.kind !== 'symbol' && token.kind !== 'number' && !['.', '('].includes(toWord(next))
}

/** The aliases that the commands give to columns that hold a schema's name, as in `nspname as n`. */
function listSchemaAliases (commands: readonly Command[]): string[] {
  return commands.flatMap(({ tokens }) => tokens.flatMap((token, at) =>
    toWord(token) === 'as' && isSchemaColumn(readName(tokens[at - 1])) ? readName(tokens[at + 1]) ?? '' : []))
}

/**
 * Finds the usage of the strings and variables in one statement, or in one body. It walks each expression from the
 * outside in, and hands down the usage of the enclosing expression, which the methods call `outer`.
 */
export class StringClassifier {
  /** The strings that are not plain data. */
  readonly strings = new Map<Token, ClassifiedString>()
  readonly #variables = new Map<string, Usage>()
  readonly #findParameters: FindParameters
  readonly #readsCatalogue: boolean
  readonly #schemaAliases: ReadonlySet<string>
  // The remaining fields describe the command that is being read.
  #tokens: readonly Token[] = []
  #closingBrackets = new Map<number, number>()
  #queries = new CatalogueQueries([])
  /** Whether the command may test a record that another command's query of a catalogue filled. */
  #mayTestCatalogueRecord = false

  constructor (commands: readonly Command[], findParameters: FindParameters = () => undefined) {
    this.#findParameters = findParameters
    this.#readsCatalogue = commands.some(({ tokens }) => readsCatalogue(tokens))
    this.#schemaAliases = new Set(this.#readsCatalogue ? listSchemaAliases(commands) : [])
    // One pass learns a variable's usage from where it is used, and the next gives that usage to what is assigned to
    // the variable. Repeat until a pass finds no new variable. Only nested code has variables.
    const mayHaveVariables = commands.some(({ isNested }) => isNested)
    let needsPass = true
    while (needsPass) {
      const knownBefore = this.#variables.size
      for (const command of commands) this.#readCommand(command)
      needsPass = mayHaveVariables && this.#variables.size > knownBefore
    }
  }

  /** How a routine uses what is passed for a parameter, going by the parameter's type or else by the routine's body. */
  findParameterUsage ({ name, tokens }: Parameter, index: number): Usage | undefined {
    const byType = tokens.slice(0, 4).map((token) => findTypeUsage(toWord(token))).find((usage) => usage !== undefined)
    return byType ?? this.#variables.get(name ?? '') ?? this.#variables.get(`$${index + 1}`)
  }

  /** The values of the strings that are executed as SQL, whether whole or as pieces. */
  listDynamicSql (): string[] {
    return [...this.strings].flatMap(([token, { usage }]) => usage === 'sql' ? readStringValue(token) ?? [] : [])
  }

  #readCommand ({ tokens, isNested }: Command): void {
    this.#tokens = tokens
    this.#closingBrackets = matchBrackets(tokens)
    this.#queries = new CatalogueQueries(this.#readsCatalogue ? tokens : [])
    this.#mayTestCatalogueRecord = this.#readsCatalogue && !tokens.some((token) => QUERY_VERBS.includes(toWord(token)))
    this.#walk(0, tokens.length, undefined)
    if (!isNested) return
    for (let at = 0; at < tokens.length; at++) {
      const word = toWord(tokens[at])
      if (word === 'execute' && !AFTER_STATIC_EXECUTE.includes(toWord(tokens[at + 1]))) {
        this.#walk(at + 1, this.#findNext(at, AFTER_DYNAMIC_SQL), 'sql')
      } else if (word === 'into' && this.#getVariableUsage(at + 1) !== undefined) {
        this.#readSelectInto(at)
      } else if (at === 0 || BEFORE_ASSIGNMENT.has(toWord(tokens[at - 1]))) {
        this.#readAssignment(at)
      }
    }
  }

  #getVariableUsage (at: number): Usage | undefined {
    return this.#variables.get(readName(this.#tokens[at]) ?? '')
  }

  /** In `SELECT value INTO variable`, the value is used as the variable is. */
  #readSelectInto (intoAt: number): void {
    const selectAt = this.#tokens.findIndex((token) => toWord(token) === 'select')
    if (selectAt === -1) return
    const end = Math.min(intoAt, this.#findNext(selectAt, ['from']))
    this.#walk(selectAt + 1, end, this.#getVariableUsage(intoAt + 1))
  }

  /** In an assignment, a declaration or a FOR loop, the value is used as the variable is, or as its type implies. */
  #readAssignment (variableAt: number): void {
    const usage = this.#getVariableUsage(variableAt) ?? findTypeUsage(toWord(this.#tokens[variableAt + 1]))
    if (usage === undefined) return
    const operatorAt = this.#findNext(variableAt, ['=', 'default', 'in'])
    this.#walk(operatorAt + 1, this.#findNext(operatorAt, ['loop']), usage)
  }

  /** The first position after `from`, outside brackets, that has one of the words. `to` if there is none. */
  #findNext (from: number, words: readonly string[], to: number = this.#tokens.length): number {
    let at = from + 1
    while (at < to && !words.includes(toWord(this.#tokens[at]))) at = (this.#closingBrackets.get(at) ?? at) + 1
    return Math.min(at, to)
  }

  /** Classifies the strings and variables of the expression whose tokens run from `from` up to `to`. */
  #walk (from: number, to: number, outer: Usage | undefined, isFormat: boolean = false): void {
    const tokens = this.#tokens
    for (let at = from; at < to; at++) {
      const token = tokens[at]
      const close = this.#closingBrackets.get(at)
      if (close !== undefined) {
        this.#walkArguments(at, close, outer)
        at = close
      } else if (isString(token)) {
        const usage = this.#findUsageByPosition(at, outer) ?? this.#findUsageByContent(at, isFormat)
        if (usage !== undefined) this.strings.set(token, { usage, isFormat })
      } else if (token !== undefined && mayBeVariable(token, tokens[at + 1])) {
        const usage = this.#findUsageByPosition(at, outer)
        const name = readName(token) ?? token.text
        // A variable that is known to hold a schema's name stays one, however else it is used.
        if (usage !== undefined && this.#variables.get(name) !== 'schema') this.#variables.set(name, usage)
      }
    }
  }

  #findUsageByPosition (at: number, outer: Usage | undefined): Usage | undefined {
    const usage = this.#findUsageByType(at) ?? this.#findUsageByComparison(at)
    if (usage !== undefined) return usage
    return isParsed(outer) ? this.#findUsageInConcatenation(at, at, 's', outer) : outer
  }

  /** Covers both `'notes'::regclass` and `regclass 'notes'`. */
  #findUsageByType (at: number): Usage | undefined {
    const tokens = this.#tokens
    const byCast = findCastUsage(tokens, at)
    if (byCast !== undefined) return byCast
    return tokens[at]?.kind === 'string' ? findTypeUsage(toWord(tokens[at - 1])) : undefined
  }

  /** A value that is compared with a catalogue's column, as in `nspname = 'public'`, is used as that column is. */
  #findUsageByComparison (at: number): Usage | undefined {
    const text = this.#tokens[at]?.text ?? ''
    const isAboutCatalogue = this.#mayTestCatalogueRecord || this.#queries.isInQuery(at)
    if (!isAboutCatalogue && text !== "'public'") return undefined
    const column = findComparedColumn(this.#tokens, at)
    if (column === undefined) return undefined
    if (column === 'regnamespace') return 'printed'
    if (column === 'current_schema' || column === 'tg_table_schema' || this.#schemaAliases.has(column)) return 'schema'
    if (!isAboutCatalogue) return undefined
    if (isSchemaColumn(column)) return 'schema'
    if (column === 'indexdef') return 'definition'
    // schemaname || '.' || tablename = 'public.notes'
    return RELATION_COLUMN.test(column) && text.startsWith("'public.") ? 'joined' : undefined
  }

  /** The usage of the tokens from `first` to `last`, going by the strings that `||` joins to either side of them. */
  #findUsageInConcatenation (
    first: number,
    last: number,
    quoting: Quoting,
    outer: Usage | undefined
  ): Usage | undefined {
    const tokens = this.#tokens
    const value = first === last ? readStringValue(tokens[first]) : undefined
    // A string that holds more than a name is a piece of the statement, wherever it stands.
    if (value !== undefined && /[\s']/.test(value)) return outer
    const before = tokens[first - 1]?.text === '|' ? readStringValue(tokens[first - 3]) : undefined
    const after = tokens[last + 1]?.text === '|' ? readStringValue(tokens[last + 3]) : undefined
    return findUsageBetween(before ?? '', after ?? '', quoting, outer)
  }

  /** A string that puts a quoted name after `public.` is SQL wherever it goes, since data has no reason to do that. */
  #findUsageByContent (at: number, isFormat: boolean): Usage | undefined {
    const tokens = this.#tokens
    const text = tokens[at]?.text ?? ''
    const isBeforeQuoteIdent = tokens[at + 1]?.text === '|' && toWord(tokens[at + 3]) === 'quote_ident'
    if (isBeforeQuoteIdent && /\bpublic"?\.'$/i.test(text)) return 'sql'
    return isFormat && /\bpublic"?\.%(?:\d+\$)?I/.test(text) ? 'sql' : undefined
  }

  #walkArguments (open: number, close: number, outer: Usage | undefined): void {
    const ranges: Array<[number, number]> = []
    for (let separator = open; separator < close;) {
      const next = this.#findNext(separator, [','], close)
      ranges.push([separator + 1, next])
      separator = next
    }
    const list = { callee: readName(this.#tokens[open - 1]) ?? '', open, close, ranges }
    const resultUsage = this.#findResultUsage(list) ?? outer
    for (const [index, [from, to]] of ranges.entries()) {
      this.#walk(from, to, this.#findArgumentUsage(list, index, resultUsage), list.callee === 'format' && index === 0)
    }
  }

  /** The usage of a call's result or a bracketed expression, if a comparison or a cast shows it. */
  #findResultUsage ({ callee, open, close }: ArgumentList): Usage | undefined {
    const tokens = this.#tokens
    const isCoalesceInQuery = callee === 'coalesce' && this.#queries.isInQuery(open)
    if (isCoalesceInQuery && isSchemaColumn(findComparedColumn(tokens, open - 1))) return 'schema'
    return findCastUsage(tokens, close) ?? (callee === 'cast' ? findTypeUsage(toWord(tokens[close - 1])) : undefined)
  }

  #findArgumentUsage (list: ArgumentList, index: number, resultUsage: Usage | undefined): Usage | undefined {
    const { callee, open, close, ranges } = list
    if (callee === 'format') {
      if (index === 0) return resultUsage
      if (!isParsed(resultUsage)) return undefined
      return findFormatArgumentUsage(readStringValue(this.#tokens[open + 1]) ?? '', index, resultUsage)
    }
    if (callee === 'quote_ident' || callee === 'quote_literal') {
      if (!isParsed(resultUsage)) return undefined
      return this.#findUsageInConcatenation(open - 1, close, callee === 'quote_ident' ? 'I' : 'L', resultUsage)
    }
    if (callee === 'tsvector_update_trigger') return index === 1 ? 'name' : undefined
    const nameUsage = findNameArgumentUsage(callee, index, ranges.length)
    if (nameUsage !== undefined) return nameUsage
    const isCall = this.#tokens[open]?.text === '(' && callee !== '' && !NOT_FUNCTIONS.includes(callee)
    if (!isCall || COMBINES_STRINGS.test(callee)) return resultUsage
    return this.#findMatchingParameter(list, index)?.usage
  }

  /** For a call of a routine that the migrations define: the parameter that takes the argument, by name or position. */
  #findMatchingParameter ({ callee, open, ranges }: ArgumentList, index: number): ClassifiedParameter | undefined {
    const tokens = this.#tokens
    const parameters = this.#findParameters(callee)
    const first = ranges[index]?.[0] ?? open + 1
    const isNamed = ['=>', ':='].includes(toWord(tokens[first + 1]) + toWord(tokens[first + 2]))
    return isNamed ? parameters?.find(({ name }) => name === readName(tokens[first])) : parameters?.[index]
  }
}
