// Applies the rows that have changed at a move's source to its target, whose keys and cascades are all in force.
//
// A changed row is updated in place if the columns that other rows may refer to are the same. Otherwise it is deleted
// and inserted, and so is every row that refers to it, since a cascade would change or delete those. All deletions are
// one statement and all other writes another, so the order of the tables and cycles among them do not matter.
import { identifier } from '../../shared/postgres/quote.js'
import { addChecksums, buildChecksumSql, buildRowHashSql, NO_ROWS, toChecksum, type Checksum } from './checksum.js'
import type { ForeignKey, UniqueKey } from './constraints.js'
import { hasSqlState } from './errors.js'
import { buildInsertSql } from './load.js'
import { KEY_CONFLICTS } from './other-rows.js'
import type { Session } from './session.js'
import { toColumnList, type TenantTable } from './tables.js'

/** What is to be done with a row of a staging table. The first and the last are the sign of the change. */
const [DELETE, UPDATE, INSERT] = [-1, 0, 1]

const SIMPLE_TYPE = /^(?:smallint|integer|bigint|text|uuid|date|(?:character varying|timestamp)[^[]*)$/

export interface Keys {
  readonly unique: readonly UniqueKey[]
  readonly foreign: readonly ForeignKey[]
}

const toStagingName = ({ relation }: TenantTable): string => `pg_temp.tenancy_changes_${relation.oid}`
/** A staging table's columns are numbered, so that they hide none of the table's own. */
const toStaged = ({ columns }: TenantTable, column: string, alias = 's'): string =>
  `${alias}._${columns.indexOf(column)}`
const toNumberedColumns = ({ columns }: TenantTable): string =>
  columns.map((column, at) => `, ${identifier(column)} as _${at}`).join('')
const toRowText = (values: readonly string[]): string => `row(${values.join(', ')})::text collate "C"`

/** A condition for the table's rows that the staging table points at. It lets Postgres fetch them by position. */
function buildIsStagedSql (table: TenantTable, action: number): string {
  const staged = `${toStagingName(table)} where _action = ${action}`
  return `ctid = any (array(select _tid from ${staged})) and (tableoid, ctid) in (select _part, _tid from ${staged})`
}

/** One batch of changes, in one transaction of the target. */
export class ChangeBatch {
  readonly #session: Session
  readonly #keys: Keys
  #staged = new Set<TenantTable>()

  constructor (session: Session, keys: Keys) {
    this.#session = session
    this.#keys = keys
  }

  /** `csv` has the sign of each change, and then the table's columns. */
  async add (table: TenantTable, csv: AsyncIterable<Uint8Array>): Promise<void> {
    const name = await this.#createStaging(table)
    await this.#session.copyIn(`${name} (${['_action', ...table.columns.map((_, at) => `_${at}`)].join(', ')})`, csv)
    await this.#session.query(`analyze ${name} (_action); ${this.#buildLocateSql(table)}`)
  }

  /** The tables that `apply` may write: those with changes, and those whose rows can refer to theirs. */
  listReachableTables (): TenantTable[] {
    const tables = new Set(this.#staged)
    for (const parent of tables) {
      for (const { table, referenced } of this.#keys.foreign) if (referenced === parent && table) tables.add(table)
    }
    return [...tables]
  }

  /** Resolves to the amount by which each table's checksum has changed. */
  async apply (): Promise<Map<TenantTable, Checksum>> {
    const staged = new Set(this.#staged)
    await this.#session.query('savepoint applying')
    try {
      return await this.#write(false)
    } catch (error) {
      if (!hasSqlState(error, ...KEY_CONFLICTS)) throw error
    }
    // Rows have exchanged unique values, which updates cannot do in one step.
    await this.#session.query('rollback to applying')
    this.#staged = staged
    return await this.#write(true)
  }

  async #createStaging (table: TenantTable): Promise<string> {
    const name = toStagingName(table)
    if (this.#staged.has(table)) return name
    this.#staged.add(table)
    await this.#session.query(`create temporary table ${name} on commit drop as
      select 0 as _action, null::oid as _part, null::tid as _tid ${toNumberedColumns(table)}
      from ${table.from} with no data`)
    return name
  }

  #findRowKey (table: TenantTable): string[] | undefined {
    const key = this.#keys.unique.find((each) => each.table === table && each.identifiesRows)
    return key?.columns.filter((column) => column !== table.tenantColumn?.name)
  }

  /** Finds the position of each row that has gone. In a table with no key, any of several equal rows will do. */
  #buildLocateSql (table: TenantTable): string {
    const { from, condition, columns } = table
    const name = toStagingName(table)
    const key = this.#findRowKey(table)
    if (key !== undefined) {
      const matches = [condition, ...key.map((column) => `${identifier(column)} = ${toStaged(table, column)}`)]
      return `update ${name} s set (_part, _tid) = (
          select tableoid, ctid from ${from} t where ${matches.join(' and ')}
        ) where _action = ${DELETE}`
    }
    // Comparing simple values is far cheaper than making each row's text, and may be able to use an index.
    const filters = table.allColumns
      .filter(({ name, type }) => columns.includes(name) && SIMPLE_TYPE.test(type))
      .map(({ name: column, isNotNull }) => `(${isNotNull ? '' : `t.${identifier(column)} is null or `}
        t.${identifier(column)} in (select ${toStaged(table, column)} from ${name} s where _action = ${DELETE}))`)
    const numbered = 'row_number() over (partition by image) as number'
    return `with gone as materialized (
        select ctid as id, ${toRowText(columns.map((column) => toStaged(table, column)))} as image
        from ${name} s where _action = ${DELETE}
      ), present as (
        select tableoid as part, ctid as tid, ${toRowText(columns.map(identifier))} as image
        from ${from} t where ${[condition, 'exists (select from gone)', ...filters].join(' and ')}
      )
      update ${name} s set _part = part, _tid = tid
      from (select *, ${numbered} from gone) as gone
      join (select *, ${numbered} from present where image in (select image from gone)) as present using (image, number)
      where s.ctid = gone.id`
  }

  /** The columns that an update must leave as they are. `undefined` if the table's rows are never updated. */
  #listFixedColumns (table: TenantTable, fixesUnique: boolean): string[] | undefined {
    const key = this.#findRowKey(table)
    const fixed = new Set([
      ...key ?? [],
      ...table.allColumns.filter(({ isAlwaysIdentity }) => isAlwaysIdentity).map(({ name }) => name),
      ...this.#keys.foreign.flatMap((each) => each.referenced === table ? each.referencedColumns : []),
      ...this.#keys.unique.flatMap((each) => fixesUnique && each.table === table ? each.usedColumns : [])
    ])
    const isFixable = table.allColumns.every(({ name, isGenerated }) => !isGenerated || !fixed.has(name))
    const columns = table.columns.filter((column) => fixed.has(column))
    return key === undefined || !isFixable || columns.length === table.columns.length ? undefined : columns
  }

  async #write (fixesUnique: boolean): Promise<Map<TenantTable, Checksum>> {
    const fixed = new Map([...this.#staged].map((table) => [table, this.#listFixedColumns(table, fixesUnique)]))
    const pairings = [...fixed]
      .flatMap(([table, columns]) => columns === undefined ? [] : buildPairingSql(table, columns))
    if (pairings.length > 0) await this.#session.query(pairings.join(';\n'))
    await this.#addReferringRows()

    const tables = [...this.#staged]
    const hash = (table: TenantTable, alias?: string): string => `${buildRowHashSql(table.columns, alias)} as hash`
    const changes = new Map(tables.map((table) => [table, NO_ROWS]))
    const run = async (sign: string, statements: ReadonlyArray<readonly [TenantTable, string]>): Promise<void> => {
      const steps = statements.map(([, text], at) => `step${at} as (${text})`)
      const sums = statements.map((_, at) => `select ${at} as at, ${buildChecksumSql('hash', sign)} from step${at}`)
      for (const row of await this.#session.query(`with ${steps.join(', ')} ${sums.join(' union all ')}`)) {
        const [table] = statements[row.at] as [TenantTable, string]
        changes.set(table, addChecksums(changes.get(table) ?? NO_ROWS, toChecksum(row)))
      }
    }
    await run('-1', tables.flatMap((table) => [
      [table, `delete from ${table.from} where ${buildIsStagedSql(table, DELETE)} returning ${hash(table)}`],
      [table, `select ${hash(table)} from ${table.from} where ${buildIsStagedSql(table, UPDATE)}`]
    ] as const))
    await run('1', tables.flatMap((table) => {
      const columns = fixed.get(table)
      const values = table.columns.map((column) => toStaged(table, column))
      const insert = buildInsertSql(this.#session, table, values, `${toStagingName(table)} s where _action = ${INSERT}`)
      const updates = columns === undefined ? [] : [`${buildUpdateSql(table, columns)} returning ${hash(table, 't')}`]
      return [...updates, `${insert} returning ${hash(table)}`].map((text) => [table, text] as const)
    }))
    return changes
  }

  /** Stages the rows that refer to a row that is to be deleted, then those that refer to them, and so on. */
  async #addReferringRows (): Promise<void> {
    const withDeletions = await this.#session.query<{ at: number }>([...this.#staged].map((table, at) =>
      `select ${at} as at where exists (select from ${toStagingName(table)} where _action = ${DELETE})`
    ).join(' union all '))
    const queue = [...this.#staged].filter((_, at) => withDeletions.some((row) => row.at === at))
    for (let parent = queue.shift(); parent !== undefined; parent = queue.shift()) {
      for (const key of this.#keys.foreign) {
        const { table } = key
        if (key.referenced !== parent || table === undefined) continue
        await this.#createStaging(table)
        const { count } = await this.#session.query(buildReferringRowsSql(key, table, parent))
        if (count > 0 && !queue.includes(table)) queue.push(table)
      }
    }
  }
}

/** Turns a row that has gone and one that has appeared into one update, if they have the same fixed columns. */
function buildPairingSql (table: TenantTable, fixed: readonly string[]): string {
  const name = toStagingName(table)
  const toText = (alias: string): string => toRowText(fixed.map((column) => toStaged(table, column, alias)))
  return `with paired as (
      update ${name} s set _action = ${UPDATE}, _part = gone._part, _tid = gone._tid from ${name} gone
      where s._action = ${INSERT} and gone._action = ${DELETE} and ${toText('s')} = ${toText('gone')}
      returning gone.ctid as id
    )
    delete from ${name} where ctid = any (array(select id from paired))`
}

function buildUpdateSql (table: TenantTable, fixed: readonly string[]): string {
  const name = toStagingName(table)
  const assignments = table.columns.filter((column) => !fixed.includes(column))
    .map((column) => `${identifier(column)} = ${toStaged(table, column)}`)
  return `update ${table.from} t set ${assignments.join(', ')} from ${name} s
    where s._action = ${UPDATE} and t.tableoid = s._part and t.ctid = s._tid
      and t.ctid = any (array(select _tid from ${name} where _action = ${UPDATE}))`
}

/** A row that was to be updated is inserted with its new values, and any other row with those that it has. */
function buildReferringRowsSql (key: ForeignKey, table: TenantTable, parent: TenantTable): string {
  const name = toStagingName(table)
  const values = table.columns.map((_, at) => `, _${at}`).join('')
  return `with referring as (
      select tableoid as _part, ctid as _tid ${toNumberedColumns(table)}
      from ${table.from} where ${table.condition} and (${toColumnList(key.columns)}) in (
        select ${toColumnList(key.referencedColumns)} from ${parent.from} where ${buildIsStagedSql(parent, DELETE)})
    ), added as (
      select * from referring r
      where not exists (select from ${name} s where _action = ${DELETE} and s._part = r._part and s._tid = r._tid)
    ), updates as (
      update ${name} s set _action = ${INSERT} from added
      where s._action = ${UPDATE} and s._part = added._part and s._tid = added._tid returning s._part, s._tid
    )
    insert into ${name}
    select ${DELETE}, _part, _tid ${values} from added
    union all select ${INSERT}, null, null ${values} from added
    where not exists (select from updates where updates._part = added._part and updates._tid = added._tid)`
}
