// Reads the replicated tables from the central database.
import { createHash } from 'node:crypto'
import { PostgresError, type ISql } from 'postgres'
import { badOption, TenancyError } from '../../shared/errors.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { printable } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import { buildKeySql, buildMigrationLevelSql, buildPrelude, readSourceTables, type Table } from './tables.js'

export interface SourceTable extends Table {
  /** JSON: an array for each row, with each column's value as text. */
  readonly rows: string
  /** For each column, the last value of its sequence, if it has one that has been used. */
  readonly lastValues: ReadonlyArray<string | null>
}

interface Contents {
  readonly tables: readonly SourceTable[]
  /** Which shared migrations the central database has had. */
  readonly migrationLevel: string
  /** Covers the rows, the columns, the sequences and the migration level. */
  readonly checksum: string
}

/** The replicated tables as they were at one moment. */
export interface Snapshot extends Contents {
  /** The random id of the central database. */
  readonly sourceId: string
  /** The digits of a number that is greater for each later snapshot. */
  readonly version: string
}

/** A snapshot is held in memory, so these limit all replicated tables together. */
const MAX_ROWS = 100_000
const MAX_MEGABYTES = 32

async function assertWithinLimits (sql: ISql, tables: readonly Table[]): Promise<void> {
  const sizes = tables.map(({ name }) => `select octet_length(row(t.*)::text) as size from ${name} t`)
  const [{ isTooLarge }] = await sql.unsafe<[{ isTooLarge: boolean | null }]>(`
    select count(*) > ${MAX_ROWS} or sum(size) > ${MAX_MEGABYTES * 2 ** 20} as "isTooLarge"
    from (${sizes.join(' union all ')} limit ${MAX_ROWS + 1}) as sizes`)
  if (isTooLarge !== true) return
  throw badOption(
    `The tables of sharedTables.replicate have over ${MAX_ROWS} rows or ${MAX_MEGABYTES} MB together, which is the ` +
      'limit. Move the largest to sharedTables.read, and fill it in sharedMigrations'
  )
}

function buildTableSql (table: Table, index: number): string {
  const values = table.columns.map(({ name }) => `t.${name}::text`)
  const lastValues = table.columns.map(({ sequence }) =>
    sequence === null ? 'null' : `pg_sequence_last_value(${literal(sequence)}::regclass)`)
  return `
    select ${index} as index, to_json(array[${lastValues.join(', ')}]::text[])::text as "lastValues",
      coalesce(json_agg(array[${values.join(', ')}] order by ${buildKeySql(table, 't')} collate "C")::text, '[]')
        as rows
    from ${table.name} t`
}

async function readContents (sql: ISql, { settings }: Cluster, withRows: boolean): Promise<Contents> {
  const tables = await readSourceTables(sql, settings)
  await assertWithinLimits(sql, tables)
  // It is one statement, so that all tables and the ledger are read from the same snapshot.
  const found = await sql.unsafe<Array<Record<'hash' | 'rows' | 'lastValues' | 'migrationLevel', string>>>(`
    select encode(sha256(convert_to(rows, 'UTF8')), 'hex') as hash, ${withRows ? 'rows' : "'' as rows"}, "lastValues",
      ${buildMigrationLevelSql(settings)} as "migrationLevel"
    from (${tables.map(buildTableSql).join(' union all ')}) as tables order by index`)
  const summary = JSON.stringify([tables, found.map(({ rows, ...rest }) => rest)])
  return {
    tables: found.map(({ rows, lastValues }, index) =>
      ({ ...tables[index] as Table, rows, lastValues: JSON.parse(lastValues) as Array<string | null> })),
    migrationLevel: found[0]?.migrationLevel ?? '',
    checksum: createHash('sha256').update(summary).digest('hex')
  }
}

async function readCentral<T> (cluster: Cluster, work: (sql: ISql) => Promise<T>): Promise<T> {
  return await cluster.central.withTransaction(MAIN_DATABASE, buildPrelude(cluster), work).catch((cause: unknown) => {
    if (!(cause instanceof PostgresError)) throw cause
    const message = `The tables of sharedTables.replicate could not be read: ${printable(cause.message)}`
    throw new TenancyError('REPLICATION_FAILED', message, { cause })
  })
}

/** The checksum that a snapshot would have now. No rows leave the server. */
export async function readChecksum (cluster: Cluster): Promise<string> {
  return (await readCentral(cluster, async (sql) => await readContents(sql, cluster, false))).checksum
}

export async function takeSnapshot (cluster: Cluster): Promise<Snapshot> {
  await cluster.replicas.setUp()
  return await readCentral(cluster, async (sql) => {
    // The row stays locked while the tables are read, so versions are in the order of their snapshots. Following the
    // clock keeps them rising after the central database has been restored from a backup.
    const [issued] = await sql.unsafe<[Pick<Snapshot, 'sourceId' | 'version'>]>(`
      update ${identifier(cluster.settings.systemSchema)}.replication
      set issued = greatest(issued + 1, (extract(epoch from clock_timestamp()) * 1000000)::bigint)
      returning id as "sourceId", issued::text as version`)
    return { ...issued, ...await readContents(sql, cluster, true) }
  })
}
