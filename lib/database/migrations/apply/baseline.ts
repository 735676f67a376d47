import type { ISql } from 'postgres'
import { input } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import type { Site } from '../../placement/placements.js'
import type { Job, Outcome } from './task.js'
import { standingOf, type LedgerEntry } from '../ledger/ledger.js'
import { LedgerCopy } from '../ledger/ledger-copy.js'
import { LedgerLock } from './ledger-lock.js'
import { readOtherLedger } from '../ledger/other-tools.js'
import type { Folder, Migration } from '../script.js'

/** Picks the migrations to count as applied. */
export type BaselineChoice = (
  ledger: readonly LedgerEntry[],
  sql: ISql
) => Promise<readonly Migration[]> | readonly Migration[]

/**
 * How many of the folder's migrations count as applied, or the ledger that says which. With neither, see `allIfEmpty`.
 */
export interface BaselineRequest {
  readonly count?: number
  readonly ledger?: true | string
}

export function parseLedger (name: string, value: unknown): BaselineRequest['ledger'] {
  if (value === undefined || value === false) return undefined
  return value === true ? value : input.text(name, value, 255)
}

/** An empty ledger gets every migration, and any other gains none. */
export function allIfEmpty ({ migrations }: Folder, ledger: readonly LedgerEntry[]): readonly Migration[] {
  return ledger.length === 0 ? migrations : []
}

export function toChoice (folder: Folder, site: Site | undefined, { count, ledger }: BaselineRequest): BaselineChoice {
  if (ledger !== undefined) return async (_entries, sql) => await readOtherLedger(sql, site, folder, ledger)
  return (entries) => count === undefined ? allIfEmpty(folder, entries) : folder.migrations.slice(0, count)
}

/** The ways in which a user may name a migration: as the ledger does, as its file is named, or without `.up`. */
export function matchesName (name: string, given: string): boolean {
  const wanted = given.trim().normalize().replace(/(?:\/(?:migration|up))?\.(?:sql|[cm]?[jt]s)$|\/$/i, '')
  return name === wanted || name === `${wanted}.up`
}

/** How many migrations lie up to and including the named one. */
export function countThrough (migrations: readonly Migration[], through: string): number {
  const index = migrations.findIndex(({ name }) => matchesName(name, through))
  if (index === -1) throw new TenancyError('INVALID', `There is no migration named ${quote(through)}`)
  return index + 1
}

/** Makes the ledger match the folder: it accepts edits, forgets missing files, and records the chosen migrations. */
export async function writeBaseline (cluster: Cluster, job: Job, choose: BaselineChoice): Promise<Outcome> {
  const { target, folder, only = folder.migrations } = job
  const lock = new LedgerLock(cluster, job)
  return await lock.wait(async () => await lock.attempt(undefined, async ({ sql }, rows) => {
    const ledger = new LedgerCopy(target, rows)
    const { pending, edited, missing } = standingOf(rows, folder)
    const chosen = new Set((await choose(ledger.entries, sql)).map(({ name }) => name))
    const [isPending, isOwn] = [new Set(pending), new Set(only)]
    const recorded = folder.migrations.filter(
      (migration) =>
        edited.includes(migration.name) ||
        (isOwn.has(migration) && chosen.has(migration.name) && isPending.has(migration.name))
    )
    const changes = [
      ...recorded.map((migration) => ledger.markApplied(migration)),
      ...missing.map((name) => ledger.remove(name))
    ]
    if (changes.length > 0) await sql.unsafe(changes.map((change) => change.sql).join(';\n'))
    return {
      done: [...recorded.map(({ name }) => name), ...missing],
      ledger: await sql.unsafe<LedgerEntry[]>(target.entriesSql())
    }
  }))
}
