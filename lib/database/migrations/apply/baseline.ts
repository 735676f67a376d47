// A baseline records migrations as applied without running them.
import type { ISql } from 'postgres'
import { input } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import type { Location } from '../../location.js'
import type { LedgerEntry } from '../ledger/ledger.js'
import { LedgerCopy } from '../ledger/ledger-copy.js'
import { readOtherLedger } from '../ledger/other-tools.js'
import { compareWithFolder, findConversionError } from '../ledger/status.js'
import type { Folder, Migration } from '../script.js'
import { LedgerLock } from './ledger-lock.js'
import type { MigrationTask, Outcome } from './task.js'

/** Picks the migrations to record as applied. It runs under the ledger's lock. */
export type BaselineChooser = (
  entries: readonly LedgerEntry[],
  sql: ISql
) => Promise<readonly Migration[]> | readonly Migration[]

/** With neither field, an empty ledger gets every migration, and any other ledger gets none. */
export interface BaselineRequest {
  /** How many of the folder's migrations to record. */
  readonly count?: number
  /** Another tool's ledger to copy: its table's name, or `true` to find the table. */
  readonly ledger?: true | string
}

export function parseLedgerOption (name: string, value: unknown): BaselineRequest['ledger'] {
  if (value === undefined || value === false) return undefined
  return value === true ? value : input.text(name, value, 255)
}

export function chooseAllIfEmpty ({ migrations }: Folder, entries: readonly LedgerEntry[]): readonly Migration[] {
  return entries.length === 0 ? migrations : []
}

export function createChooser (
  folder: Folder,
  location: Location | undefined,
  { count, ledger }: BaselineRequest
): BaselineChooser {
  if (ledger !== undefined) return async (_entries, sql) => await readOtherLedger(sql, location, folder, ledger)
  return (entries) => count === undefined ? chooseAllIfEmpty(folder, entries) : folder.migrations.slice(0, count)
}

/** A user may name a migration as the ledger does, by its file's name, or without `.up`. */
export function matchesName (name: string, given: string): boolean {
  const wanted = given.trim().normalize().replace(/(?:\/(?:migration|up))?\.(?:sql|[cm]?[jt]s)$|\/$/i, '')
  return name === wanted || name === `${wanted}.up`
}

/** Counts the migrations up to and including the named one. */
export function countThrough (migrations: readonly Migration[], through: string): number {
  const index = migrations.findIndex(({ name }) => matchesName(name, through))
  if (index === -1) throw new TenancyError('INVALID', `There is no migration named ${quote(through)}`)
  return index + 1
}

/** Makes the ledger match the folder: it accepts edited files, forgets missing ones, and records the chosen ones. */
export async function writeBaseline (cluster: Cluster, task: MigrationTask, choose: BaselineChooser): Promise<Outcome> {
  const { ledger, folder, only = folder.migrations } = task
  const lock = new LedgerLock(cluster, task)
  return await lock.retry(async () => await lock.tryTransaction(undefined, async ({ sql }, entries) => {
    const copy = new LedgerCopy(ledger, entries)
    const { pending, edited, missing } = compareWithFolder(entries, folder)
    const chosen = new Set((await choose(copy.entries, sql)).map(({ name }) => name))
    const eligible = new Set(only.map(({ name }) => name))
    const added = new Set(pending.filter((name) => chosen.has(name) && eligible.has(name)))
    const conversionError = findConversionError({ pending: pending.filter((name) => !added.has(name)), missing })
    if (conversionError !== undefined) throw conversionError
    const recorded = folder.migrations.filter(({ name }) => added.has(name) || edited.includes(name))
    const changes = [...recorded.map((each) => copy.markApplied(each)), ...missing.map((name) => copy.remove(name))]
    if (changes.length > 0) await sql.unsafe(changes.map((change) => change.sql).join(';\n'))
    return {
      done: [...recorded.map(({ name }) => name), ...missing],
      entries: await sql.unsafe<LedgerEntry[]>(ledger.buildSelectSql())
    }
  }))
}
