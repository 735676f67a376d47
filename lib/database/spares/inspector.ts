// Decides whether a migration has the same result in a spare as it would have at signup. What it may do outside the
// spare is checked before it runs. What it has left inside is checked afterwards, and can cost the spare.
import type { ISql } from 'postgres'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { findDependencies, listWords, mentions, type Command, type Dependency } from './commands.js'
import {
  catalogueHoldsName,
  listFilledTables,
  listOpenPolicies,
  listRelabelledColumns,
  rowsHoldName,
  type FilledTable
} from './contents.js'
import { mentionsSharedTable, trace, type Trace, type TraceOptions } from './dependencies.js'
import { toPlacement, type Spare } from './records.js'
import type { Relabel } from './relabel.js'

const DEPENDS_ON: Readonly<Record<Dependency, string>> = {
  time: 'the time',
  tenant: "a setting, such as the tenant's id",
  name: 'the name of the schema, the database or the role',
  outside: "a table that is not the tenant's own",
  unknown: 'a function whose code cannot be read'
}

const MAY_RUN_WITH_ROWS = /^create (?:or replace )?(?:constraint )?(?:trigger|rule|view)\b/i
const CHANGES_DEFAULT = /^alter\b.*\b(?:(?:set|drop) default|using(?! index)|drop expression|rename)\b/is
const REMOVES_ROWS = /\b(?:truncate|delete from|drop (?:table|column))\b/i
/** SQL that can read or write a column without naming it. */
const USES_WHOLE_ROWS = new RegExp([
  /(?:select|distinct|returning|[.,])\s*\*/,
  /\b(?:to_jsonb?|row_to_json|jsonb?_agg|hstore)\b|\bas\s+table\b|\b(?:new|old)\s*::/,
  /\binsert(?:\s+into\s+[^(]*?)?\s(?<!default\s)(?:values|select|with|table)\b/
].map(({ source }) => source).join('|'), 'i')

const toTexts = (commands: readonly Command[], ...kinds: Array<Command['kind']>): string[] =>
  commands.filter(({ kind }) => kinds.includes(kind)).map(({ text }) => text)

function describe (subject: string, [dependency]: Iterable<Dependency>): string | undefined {
  return dependency && `${subject} ${DEPENDS_ON[dependency]}`
}

/** Each check resolves to the reason why the migration has to run at signup, or to `undefined` if there is none. */
export class Inspector {
  readonly #cluster: Cluster
  readonly #spare: Spare
  #tables: readonly FilledTable[] = []
  /** The oids of the tables whose rows are known to have their ids and times from the columns' defaults. */
  #relabelled = new Set<number>()

  constructor (cluster: Cluster, spare: Spare) {
    this.#cluster = cluster
    this.#spare = spare
  }

  /** Reads the spare's rows, with which the next migration's are compared. */
  async start (): Promise<void> {
    this.#tables = await this.#query((sql) => listFilledTables(sql, this.#cluster.settings, this.#spare))
    const known = this.#tables.filter((table) =>
      this.#spare.relabel?.tables.some(({ schema, name }) => schema === table.schema && name === table.name))
    this.#relabelled = new Set(known.map(({ oid }) => oid))
  }

  /** As of the last check. */
  async describeRelabel (): Promise<Relabel | null> {
    const tables = this.#tables.filter(({ oid }) => this.#relabelled.has(oid)).map((table) => ({
      schema: table.schema,
      name: table.name,
      columns: listRelabelledColumns(table).map(({ name, type, expression }) => ({ name, type, expression })),
      triggers: table.triggers
    }))
    const policies = await this.#query((sql) => listOpenPolicies(sql, this.#cluster.settings, this.#spare))
    return tables.length + policies.length === 0 ? null : { tables, policies }
  }

  /** Most migrations only define empty tables, and can be applied and checked together. */
  isPlain (commands: readonly Command[]): boolean {
    return commands.every(({ kind, text, mayStoreSchemaName }) => {
      if (kind !== 'definition' || mayStoreSchemaName === true) return false
      const words = listWords(text)
      return !this.#tables.some(({ name }) => mentions(words, name))
    })
  }

  /** For a statement that a schema module is about to send. The module has the connection, so only the text counts. */
  checkModuleStatement (commands: readonly Command[]): string | undefined {
    for (const { kind, text } of commands.filter((command) => command.kind !== 'definition')) {
      if (mentionsSharedTable(this.#cluster.settings, listWords(text))) return describe('uses', ['outside'])
      if (kind === 'rows' && /\b(?:insert|merge)\b/i.test(text)) return 'inserts rows whose values a module works out'
      if (kind === 'rows') continue
      const isCall = /^(?:call|perform|select [\w" .]+\()/i.test(text) &&
        !/^select (?:exists|count|version) /i.test(text)
      const reason = describe('runs code that depends on', isCall ? ['unknown'] : findDependencies(text))
      if (reason !== undefined) return reason
    }
    return undefined
  }

  async checkBefore (commands: readonly Command[]): Promise<string | undefined> {
    return await this.#query(async (sql) => await this.#checkEffects(sql, commands))
  }

  /** Without commands, it checks all that it can tell from the spare alone. */
  async checkAfter (commands: readonly Command[] = [], isModule: boolean = false): Promise<string | undefined> {
    const { settings } = this.#cluster
    const mayHoldName = commands.length === 0 ||
      commands.some((each) => each.kind === 'code' || each.mayStoreSchemaName)
    return await this.#query(async (sql) => {
      if (mayHoldName && await catalogueHoldsName(sql, settings, this.#spare)) {
        return "stores the schema's name or the tenant's id as text in a definition"
      }
      const before = this.#tables
      this.#tables = await listFilledTables(sql, settings, this.#spare)
      // The migration may have created some of the routines that it called, such as those of an extension.
      return await this.#checkEffects(sql, commands) ?? await this.#checkRows(sql, commands, before, isModule)
    })
  }

  async #checkEffects (sql: ISql, commands: readonly Command[]): Promise<string | undefined> {
    const running = toTexts(commands, 'rows', 'code')
    if (running.length === 0) return undefined
    const code = await this.#trace(sql, toTexts(commands, 'code'), { commands })
    if (code.dependencies.size > 0) return describe('runs code that depends on', code.dependencies)
    const triggers = toTexts(commands, 'definition').filter((text) => MAY_RUN_WITH_ROWS.test(text))
    const all = await this.#trace(sql, [...running, ...triggers], { commands, withTriggers: true })
    return all.dependencies.has('outside') ? describe('uses', ['outside']) : undefined
  }

  async #checkRows (
    sql: ISql,
    commands: readonly Command[],
    before: readonly FilledTable[],
    isModule: boolean
  ): Promise<string | undefined> {
    const findEarlier = ({ oid }: FilledTable): FilledTable | undefined => before.find((each) => each.oid === oid)
    const toColumnsKey = (table: FilledTable, count: number): string => JSON.stringify(listRelabelledColumns(table)
      .filter(({ position }) => position <= count)
      .map(({ position, type, expression }) => [position, type, expression]))
    const changed = this.#tables.filter((table) => table.version !== findEarlier(table)?.version)
    for (const table of this.#tables) {
      const earlier = findEarlier(table) ?? table
      const isAltered = toColumnsKey(earlier, earlier.columnCount) !== toColumnsKey(table, earlier.columnCount)
      if (isAltered || (this.#relabelled.has(table.oid) && !table.canUpdate)) {
        return `changes how the rows of ${quote(table.name)} get their tenant id or their time`
      }
    }
    if (changed.length === 0) return undefined
    if (isModule && toTexts(commands, 'rows').length > 0) return 'writes rows whose values a module works out'

    const writes = await this.#trace(sql, toTexts(commands, 'rows', 'code'), { commands, withTriggers: true })
    if (writes.dependencies.size > 0) return describe('writes rows that may depend on', writes.dependencies)
    // Such a column must get its values from its default alone, and no other column may get them from it.
    const named = [...before, ...this.#tables].filter(({ name }) => mentions(writes.words, name))
    const columns = [...changed, ...named].flatMap(listRelabelledColumns)
    const usesWholeRows = writes.texts.some((text) => USES_WHOLE_ROWS.test(text))
    const used = columns.find(({ name }) => usesWholeRows || mentions(writes.words, name))
    if (used !== undefined) return `writes rows with SQL that may read or set the column ${quote(used.name)}`
    const mayCopyNewRows = writes.words.has('insert') && (writes.words.has('select') || writes.words.has('update'))
    const removesRows = [...writes.texts, ...toTexts(commands, 'definition')].some((text) => REMOVES_ROWS.test(text))
    if (mayCopyNewRows && removesRows) return 'may copy values from rows that it inserts and then removes'
    for (const table of changed) {
      const reason = await this.#checkTable(sql, table, findEarlier(table), commands, writes)
      if (reason !== undefined) return reason
    }
    return undefined
  }

  async #checkTable (
    sql: ISql,
    table: FilledTable,
    earlier: FilledTable | undefined,
    commands: readonly Command[],
    writes: Trace
  ): Promise<string | undefined> {
    const subject = `writes rows to ${quote(table.name)}`
    const definitions = toTexts(commands, 'definition').filter((text) => mentions(listWords(text), table.name))
    const columns = listRelabelledColumns(table)
    const others = table.defaults.filter((column) => !columns.includes(column)).map(({ expression }) => expression)
    const { dependencies } = await this.#trace(sql, others)
    if (dependencies.size > 0) return describe(`${subject}, where a default depends on`, dependencies)
    if (await rowsHoldName(sql, this.#spare, table)) return `${subject} that hold the schema's name or the tenant's id`
    // A default that the migration has since replaced may have given the rows their values.
    if (definitions.some((text) => CHANGES_DEFAULT.test(text))) {
      const found = await this.#trace(sql, definitions, { commands })
      const isDependent = [...found.dependencies].some((dependency) => dependency !== 'outside')
      const mayHaveHadOne = earlier === undefined || isDependent || columns.length > 0
      if (mayHaveHadOne) return `${subject}, and changes the defaults, types or names of its columns`
    }
    // The rows came through a cascade or a partitioned table, and so did not show which triggers they would fire.
    const isNamed = definitions.length > 0 || mentions(writes.words, table.name)
    if (!isNamed && table.triggers.length > 0) return `${subject} indirectly, and may fire its triggers`
    if (columns.length === 0) return undefined

    const expressions = columns.map(({ expression }) => expression)
    const found = await this.#trace(sql, expressions)
    const isRepeatable = found.texts.every((text) => expressions.includes(text)) && !found.words.has('nextval') &&
      [...found.dependencies].every((dependency) => dependency === 'time' || dependency === 'tenant')
    const hasOtherRows = earlier !== undefined && listRelabelledColumns(earlier).length > 0 &&
      !this.#relabelled.has(table.oid)
    if (!isRepeatable || !isNamed || hasOtherRows || !table.canUpdate) {
      return `${subject} whose defaults cannot be evaluated again for the tenant`
    }
    this.#relabelled.add(table.oid)
    return undefined
  }

  async #trace (sql: ISql, texts: readonly string[], options?: TraceOptions): Promise<Trace> {
    return await trace(sql, this.#cluster.settings, toPlacement(this.#spare), texts, options)
  }

  async #query<T> (work: (sql: ISql) => Promise<T>): Promise<T> {
    const cluster = this.#cluster
    const placement = toPlacement(this.#spare)
    const prelude = `${cluster.lockTimeoutSql}; ${cluster.buildTenantSettingsSql(placement, placement.tenantId)}`
    return await cluster.getServer(placement.server).withTransaction(placement, prelude, work)
  }
}
