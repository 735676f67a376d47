// Replaces one tenant's rows with those of a dump, inside the caller's transaction.
import type { DatabaseDump, TransferContext } from '../../core/transfer-types.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import { getStrategy } from '../isolation/strategies.js'
import { withoutForce } from '../security/forced-tables.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { toOneStatement } from '../sql/statements.js'
import { listForeignKeys, listUniqueKeys, listUnvalidated, type UniqueKey, type Unvalidated } from './constraints.js'
import { explainViolation, failed } from './errors.js'
import { matchTables, type TablePair } from './match.js'
import {
  assertNoCollision,
  assertNotReferenced,
  assertNotReferring,
  explainCollision,
  listCheckableKeys
} from './other-rows.js'
import { withoutIndexesAndKeys } from './rebuild.js'
import { advanceSequences } from './sequences.js'
import type { Session } from './session.js'
import { countRows, reportBytes, withAllRowsVisible } from './snapshot.js'
import {
  readTenantObjects,
  toColumnList,
  toLabel,
  type TableRules,
  type TenantObjects,
  type TenantTable
} from './tables.js'
import { assertNoRules, guardTriggers, withoutTriggers } from './triggers.js'

/** An INSERT of rows that have the table's columns, which labels them as the session's tenant's. */
export function buildInsertSql (session: Session, table: TenantTable, values: readonly string[], from: string): string {
  const label = table.tenantColumn === undefined ? [] : [table.tenantColumn.name]
  const columns = toColumnList([...table.columns, ...label])
  return `insert into ${table.quotedName} ${columns === '' ? '' : `(${columns})`} overriding system value
    select ${[...values, ...label.map(() => literal(session.location.tenantId))].join(', ')} from ${from}`
}

function buildDeleteSql (tables: readonly TenantTable[]): string {
  return toOneStatement(tables.map(({ from, condition }) => `delete from ${from} where ${condition}`))
}

/** Deletes a copy of a tenant from the row-mode tables. The app's triggers do not fire, since the rows live on. */
export async function deleteCopiedRows (
  session: Session,
  rules: TableRules,
  beforeCommit: () => Promise<void>
): Promise<void> {
  const { tables } = await session.transaction('read committed', async () =>
    await readTenantObjects(session.sql, session.location, rules))
  await guardTriggers(session, tables)
  await session.transaction('read committed', async () => await withAllRowsVisible(session, tables, async () => {
    await assertNotReferenced(session, await listForeignKeys(session.sql, tables), { locksRows: true })
    await withoutTriggers(session, tables, async () => await session.query(buildDeleteSql(tables)))
    await beforeCommit()
  }))
}

export class Loader {
  readonly objects: TenantObjects
  readonly pairs: readonly TablePair[]
  readonly uniqueKeys: readonly UniqueKey[]
  readonly #unvalidated: readonly Unvalidated[]
  readonly #session: Session
  readonly #tables: readonly TenantTable[]
  readonly #context: TransferContext

  private constructor (
    session: Session,
    objects: TenantObjects,
    pairs: readonly TablePair[],
    uniqueKeys: readonly UniqueKey[],
    unvalidated: readonly Unvalidated[],
    context: TransferContext
  ) {
    this.objects = objects
    this.pairs = pairs
    this.uniqueKeys = uniqueKeys
    this.#unvalidated = unvalidated
    this.#session = session
    this.#tables = pairs.map(({ table }) => table)
    this.#context = context
  }

  /** Reads the location's tables, in a transaction of its own. Throws if the dump does not fit them. */
  static async create (
    session: Session,
    rules: TableRules,
    { manifest }: DatabaseDump,
    context: TransferContext
  ): Promise<Loader> {
    return await session.transaction('read committed', async () => {
      const objects = await readTenantObjects(session.sql, session.location, rules)
      const pairs = matchTables(manifest, objects.tables, session.location)
      const tables = pairs.map(({ table }) => table)
      const uniqueKeys = await listUniqueKeys(session.sql, tables)
      return new Loader(session, objects, pairs, uniqueKeys, await listUnvalidated(session.sql, tables), context)
    })
  }

  get #sharesTables (): boolean {
    return getStrategy(this.#session.location).sharesTables
  }

  /** Throws if loading the dump would affect rows that are not the tenant's. It runs in a transaction of its own. */
  async check (dump: DatabaseDump): Promise<void> {
    const session = this.#session
    await session.begin('read committed')
    await withAllRowsVisible(session, this.#tables, async () => {
      await assertNotReferenced(session, await listForeignKeys(session.sql, this.#tables))
      for (const pair of this.#sharesTables ? this.pairs : []) {
        const keys = listCheckableKeys(this.uniqueKeys, pair.table)
        if (keys.length === 0 || pair.dumped.rows === 0) continue
        this.#context.report({ step: 'checking', item: toLabel(pair.table) })
        const incoming = await this.#stage(pair, dump.readTable(pair.dumped))
        for (const key of keys) await assertNoCollision(session, key, incoming)
      }
    })
    await session.rollback()
  }

  /**
   * Must come before `load`, and outside its transaction. The target of a live move gets the conditions too, because
   * disabling its triggers during the pause could have to wait for autovacuum.
   */
  async prepare (isLive = false): Promise<void> {
    const session = this.#session
    if (this.#sharesTables && isLive) await assertNoRules(session, this.#tables)
    if (this.#sharesTables || isLive) await guardTriggers(session, this.#tables)
  }

  /** `isLive` says that the tenant goes on writing at the dump's source. */
  async load (dump: DatabaseDump, isLive = false): Promise<void> {
    const session = this.#session
    const tables = this.#tables
    const foreignKeys = await listForeignKeys(session.sql, tables)
    const { sequences } = dump.manifest
    // This comes first, so that no other tenant is given an id that one of these rows has.
    await advanceSequences(session, this.objects, sequences, { keys: isLive ? this.uniqueKeys : [] })
    await this.withWritableTables(tables, !this.#sharesTables, async () => {
      await assertNotReferenced(session, foreignKeys, { locksRows: true })
      const replace = async (): Promise<void> => await this.#replaceRows(dump)
      if (this.#sharesTables) await replace()
      else await withoutIndexesAndKeys(session, tables, { foreignKeys, unvalidated: this.#unvalidated }, replace)
      for (const pair of this.pairs) await this.#assertComplete(pair)
      if (this.#sharesTables) await assertNotReferring(session, foreignKeys)
      await advanceSequences(session, this.objects, sequences, { checksRows: true })
    })
    for (const view of this.objects.materializedViews.toSorted((one, other) => one.oid - other.oid)) {
      await session.query(`refresh materialized view ${toQualifiedName(view)}`)
    }
  }

  /** Runs work that writes the tables. The app's triggers do not fire, and its policies hide none of the rows. */
  async withWritableTables<T> (tables: readonly TenantTable[], usesCopy: boolean, work: () => Promise<T>): Promise<T> {
    const session = this.#session
    // COPY refuses a table whose policies apply.
    const forced = tables.filter(({ forced }) => forced === 'hiding' || (forced === 'showing' && usesCopy))
    try {
      return await withoutForce(session.sql, forced.map(({ relation }) => relation), session.lockTimeout, async () =>
        await withoutTriggers(session, tables, work))
    } catch (error) {
      throw explainViolation(this.#sharesTables ? explainCollision(error, this.uniqueKeys) : error, this.#unvalidated)
    }
  }

  async #replaceRows (dump: DatabaseDump): Promise<void> {
    const session = this.#session
    await session.query(buildDeleteSql(this.#tables))
    const inserts: string[] = []
    for (const pair of this.pairs.filter(({ dumped }) => dumped.rows > 0)) {
      const { table, dumped } = pair
      const csv = reportBytes(dump.readTable(dumped), dumped, this.#context)
      const columns = toColumnList(dumped.columns)
      if (this.#canCopyDirectly(pair)) await session.copyIn(`${table.quotedName} (${columns})`, csv)
      else inserts.push(buildInsertSql(session, table, table.columns.map(identifier), await this.#stage(pair, csv)))
    }
    await session.query(toOneStatement(inserts))
  }

  /** The row-mode tables keep their foreign keys, and only the default can label a row that COPY inserts. */
  #canCopyDirectly ({ table: { tenantColumn }, dumped: { columns } }: TablePair): boolean {
    if (this.#sharesTables || columns.length === 0) return false
    if (tenantColumn === undefined) return true
    return !columns.includes(tenantColumn.name) && tenantColumn.default?.includes("'tenancy.tenant_id'") === true
  }

  /** Copies the CSV into a temporary table, and resolves to that table's name. */
  async #stage ({ table, dumped }: TablePair, csv: AsyncIterable<Uint8Array>): Promise<string> {
    const name = `pg_temp.tenancy_incoming_${table.relation.oid}`
    await this.#session.query(`create temporary table ${name} on commit drop as
      select ${toColumnList(dumped.columns)} from ${table.from} with no data`)
    await this.#session.copyIn(name, csv)
    return name
  }

  async #assertComplete ({ table, dumped }: TablePair): Promise<void> {
    const count = await countRows(this.#session, table)
    if (count === dumped.rows) return
    throw failed(`The table ${quote(toLabel(table))} should have ${dumped.rows} of the tenant's rows, and has ${count}`)
  }
}
