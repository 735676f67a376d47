// Reads one tenant's rows as they were at one moment.
import type { DatabaseDump, DumpedTable, TransferContext } from '../../core/transfer-types.js'
import { liftForce, UNDO_LIFT_SQL, withoutForce } from '../security/forced-tables.js'
import type { Level } from './migration-level.js'
import { readSequences } from './sequences.js'
import type { Session } from './session.js'
import { isSameName, toColumnList, toLabel, type TenantObjects, type TenantTable } from './tables.js'

export async function countRows (session: Session, table: TenantTable): Promise<number> {
  const [row] = await session.query(`select count(*)::float8 from ${table.from} where ${table.condition}`)
  return Number(row?.count)
}

/** Lifts FORCE ROW LEVEL SECURITY for the work, where a policy could hide some of the tenant's rows from the owner. */
export async function withAllRowsVisible<T> (
  session: Session,
  tables: readonly TenantTable[],
  work: () => Promise<T>
): Promise<T> {
  const hiding = tables.filter(({ forced }) => forced === 'hiding').map(({ relation }) => relation)
  return await withoutForce(session.sql, hiding, session.lockTimeout, work)
}

/** Passes CSV on, and reports how much of it has gone by. */
export async function * reportBytes (
  csv: AsyncIterable<Uint8Array>,
  table: DumpedTable,
  { report }: TransferContext
): AsyncGenerator<Uint8Array> {
  const progress = { step: 'copying', item: toLabel(table) } as const
  let bytes = 0
  report({ ...progress, bytes })
  for await (const chunk of csv) {
    yield chunk
    report({ ...progress, bytes: bytes += chunk.length })
  }
  report({ ...progress, bytes, rows: table.rows })
}

/** The session must be in a `repeatable read` transaction, and stay in it for as long as the dump is read. */
export async function openDump (session: Session, objects: TenantObjects, migrations: Level): Promise<DatabaseDump> {
  // For a table whose policies may hide rows from its owner. The table is locked between these two calls.
  async function lift ({ forced, relation }: TenantTable): Promise<void> {
    if (forced === 'hiding') await liftForce(session.sql, [relation], session.lockTimeout)
  }

  async function undoLift ({ forced }: TenantTable): Promise<void> {
    if (forced === 'hiding') await session.query(UNDO_LIFT_SQL)
  }

  const tables: DumpedTable[] = []
  for (const table of objects.tables) {
    const { schema, name, columns } = table
    await lift(table)
    tables.push({ schema, name, columns, rows: await countRows(session, table) })
    await undoLift(table)
  }
  const { isolation } = session.location
  const sequences = await readSequences(session, objects)
  return {
    manifest: { isolation, migrations, tables, sequences, leftOut: objects.leftOut },
    async * readTable (dumped) {
      const table = objects.tables.find((each) => isSameName(each, dumped)) as TenantTable
      await lift(table)
      yield * session.copyOut(`select ${toColumnList(dumped.columns)} from ${table.from} where ${table.condition}`)
      await undoLift(table)
    }
  }
}
