// Writes a snapshot to one replica, in one transaction.
import { performance } from 'node:perf_hooks'
import { PostgresError, type ISql } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { setUp } from '../../shared/postgres/versioned-setup.js'
import { printable } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { hasTable } from '../sql/catalogue.js'
import { LOCK_NOT_AVAILABLE } from '../sql/error-codes.js'
import type { Snapshot, SourceTable } from './snapshot.js'
import { REPLICATION_STEPS } from './system-tables.js'
import {
  buildMigrationLevelSql,
  buildPrelude,
  readReplicaTables,
  STEP_TIMEOUT_MS,
  type Column,
  type Table
} from './tables.js'
import type { Replica } from './types.js'
import { copySequences, writeRows, type TablePair, type Written } from './write-rows.js'

export interface ApplyOptions {
  readonly isDryRun?: boolean
  /**
   * A tenant is about to use the replica. If it has never had a copy, it then gets the rows even though its shared
   * migrations differ from the central ones. If it has had the same rows before, they are not compared again.
   */
  readonly isForNewTenant?: boolean
}

export interface Applied extends Written {
  /** `outdated` means that the replica has had a later snapshot, and `behind` that its shared migrations differ. */
  readonly outcome: 'written' | 'behind' | 'outdated'
}

interface ReplicaState {
  readonly isCentral: boolean
  readonly isNewer: boolean
  readonly hasCopy: boolean
  readonly hasSameRows: boolean
}

/** This is less than the time after which Postgres, by default, fails one side of a deadlock. */
const LOCK_ATTEMPT_MS = 400

export const NO_ROWS: Written = { inserted: 0, updated: 0, deleted: 0, kept: 0 }

/** With `isLenient`, a table or a column that only one side has is left out. Otherwise it is an error. */
function pairTables (sources: readonly SourceTable[], copies: readonly Table[], isLenient: boolean): TablePair[] {
  const describe = ({ name, type, isKey }: Column): string => `${name} ${type}${isKey ? ' in the primary key' : ''}`
  return sources.flatMap((source): TablePair[] => {
    const copy = copies.find(({ name }) => name === source.name)
    const findMissing = (columns: readonly Column[], among: readonly Column[]): Column[] =>
      columns.filter((column) => !among.some((other) => describe(other) === describe(column)))
    const lacking = findMissing(source.columns, copy?.columns ?? [])
    const extra = findMissing(copy?.columns ?? [], source.columns)
    const fault = lacking.find(({ isKey }) => isKey || !isLenient) ?? extra.find(({ isKey }) => isKey)
    if (copy !== undefined && fault === undefined) {
      return [{ source, copy: { ...copy, columns: copy.columns.filter((column) => !extra.includes(column)) } }]
    }
    if (isLenient) return []
    const problem = copy === undefined || fault === undefined
      ? 'is missing'
      : `differs from the central one in the column ${describe(fault)}`
    const message = printable(`The copy of the table ${source.name} ${problem}`)
    throw new TenancyError('REPLICATION_FAILED', `${message}. Define it in sharedMigrations, and run migrate`)
  })
}

/**
 * Another name of a server may lead to the central database, which must never be written. A copy of that database has
 * its id too, but has not issued the snapshot's version.
 */
async function lockState (sql: ISql, table: string, { sourceId, version, checksum }: Snapshot): Promise<ReplicaState> {
  const [state] = await sql.unsafe<[ReplicaState]>(`
    select id = $1 and issued >= $2::text::bigint as "isCentral",
      applied > $2::text::bigint and checksum <> $3 as "isNewer", checksum is not null as "hasCopy",
      is_complete and checksum = $3 as "hasSameRows"
    from ${table} for update`, [sourceId, version, checksum])
  return state
}

/**
 * Waits for migrations that write to the tables or add foreign keys to them. Such a migration may lock them in another
 * order, so each attempt is brief and then gives way. Tenants can still read the tables, and refer to their rows.
 */
async function lockTables (sql: ISql, tables: readonly Table[], lockTimeout: number): Promise<void> {
  const attemptMs = Math.ceil(LOCK_ATTEMPT_MS / tables.length)
  const deadline = performance.now() + (lockTimeout === 0 ? STEP_TIMEOUT_MS : lockTimeout)
  await sql.unsafe('savepoint locking')
  for (;;) {
    try {
      await sql.unsafe(`set local lock_timeout = ${attemptMs};
        lock table ${tables.map(({ name }) => name).join(', ')} in share row exclusive mode;
        set local lock_timeout = ${lockTimeout}`)
      return
    } catch (error) {
      const isLocked = error instanceof PostgresError && error.code === LOCK_NOT_AVAILABLE
      if (!isLocked || performance.now() > deadline) throw error
      await sql.unsafe('rollback to locking')
    }
  }
}

async function write (sql: ISql, cluster: Cluster, snapshot: Snapshot, options: ApplyOptions): Promise<Applied> {
  const { settings } = cluster
  const stateTable = `${identifier(settings.systemSchema)}.replication`
  // A dry run does not create the table.
  const state = await hasTable(sql, stateTable) ? await lockState(sql, stateTable, snapshot) : undefined
  const isKnown = options.isForNewTenant === true && state?.hasSameRows === true
  if (state?.isCentral === true || isKnown) return { ...NO_ROWS, outcome: 'written' }
  if (state?.isNewer === true) return { ...NO_ROWS, outcome: 'outdated' }

  const copies = await readReplicaTables(sql, settings)
  if (copies.length > 0) await lockTables(sql, copies, settings.lockTimeout)
  // A migration that is still to come here would otherwise insert its rows, or change them, a second time.
  const [{ level }] = await sql.unsafe<[{ level: string }]>(`select ${buildMigrationLevelSql(settings)} as level`)
  const isBehind = level !== snapshot.migrationLevel
  if (isBehind && (options.isForNewTenant !== true || state?.hasCopy === true)) return { ...NO_ROWS, outcome: 'behind' }

  const pairs = pairTables(snapshot.tables, copies, isBehind)
  if (pairs.length === 0) return { ...NO_ROWS, outcome: 'behind' }
  await sql.unsafe('savepoint writing')
  const written = await writeRows(sql, pairs, { deletes: !isBehind, lockTimeout: settings.lockTimeout })
  if (options.isDryRun === true) {
    await sql.unsafe('rollback to writing')
  } else {
    await copySequences(sql, pairs)
    await sql.unsafe(
      `update ${stateTable} set applied = greatest(applied, $1::text::bigint), checksum = $2, is_complete = $3`,
      [snapshot.version, snapshot.checksum, !isBehind && written.kept === 0]
    )
  }
  return { ...written, outcome: isBehind ? 'behind' : 'written' }
}

/** `cluster` is that of the replica. It holds no connection to the central database meanwhile. */
export async function applySnapshot (
  cluster: Cluster,
  { server: serverName, database }: Replica,
  snapshot: Snapshot,
  options: ApplyOptions
): Promise<Applied> {
  const server = cluster.getServer(serverName)
  if (options.isDryRun !== true) {
    await server.withClient({ database }, async (sql) =>
      await setUp(sql, cluster.settings.systemSchema, 'replication', REPLICATION_STEPS))
  }
  return await server.withTransaction({ database }, buildPrelude(cluster), async (sql) =>
    await write(sql, cluster, snapshot, options))
}
