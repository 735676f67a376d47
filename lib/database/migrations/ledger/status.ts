// Compares a ledger with a folder. Only names and checksums count, so a migration that a merge has put before applied
// ones is simply pending.
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Folder, Migration } from '../script.js'
import type { MigrationResult } from '../types.js'
import { isContinuation, type LedgerEntry } from './ledger.js'

export type LedgerStatus = Pick<MigrationResult, 'pending' | 'level' | 'edited' | 'missing'>

const OTHER_KIND = 'If a module is unchanged, the option migrationClient has changed how it runs: a module of Kysely ' +
  'or Knex needs that option, and beside them a data module must export migrationClient = false. '

const toNames = (migrations: readonly Migration[]): string[] => migrations.map(({ name }) => name)

function hasChanged ({ checksum, fileChecksum }: Migration, entry: LedgerEntry): boolean {
  return entry.checksum !== checksum && entry.checksum !== fileChecksum
}

export function isPending (migration: Migration, entry: LedgerEntry | undefined): boolean {
  return entry?.isApplied !== true || (migration.isRepeatable === true && hasChanged(migration, entry))
}

/** Unlike the pending migrations, these leave out a repeatable one that was applied with other text. */
export function listNeverApplied (entries: readonly LedgerEntry[], migrations: readonly Migration[]): Migration[] {
  const applied = new Set(entries.filter(({ isApplied }) => isApplied).map(({ name }) => name))
  return migrations.filter(({ name }) => !applied.has(name))
}

export function compareWithFolder (
  entries: readonly LedgerEntry[],
  { migrations, skipped }: Pick<Folder, 'migrations' | 'skipped'>
): LedgerStatus {
  const byName = new Map(entries.filter((entry) => !isContinuation(entry)).map((entry) => [entry.name, entry]))
  const names = new Set(toNames(migrations))
  const applied = migrations.filter((each) => each.isRepeatable !== true && byName.get(each.name)?.isApplied === true)
  return {
    pending: toNames(migrations.filter((each) => isPending(each, byName.get(each.name)))),
    level: applied.at(-1)?.name ?? null,
    edited: toNames(applied.filter((each) => hasChanged(each, byName.get(each.name) as LedgerEntry))),
    missing: [...byName.keys()].filter((name) => !names.has(name) && !skipped.has(name)).sort()
  }
}

/** `drizzle-kit up` replaces the number that starts each name with a time. A baseline would make them all run again. */
export function findConversionError (
  { pending, missing }: Pick<LedgerStatus, 'pending' | 'missing'>
): TenancyError | undefined {
  for (const name of missing.filter((each) => /^\d{1,13}_/.test(each))) {
    const renamed = pending.find((each) => /^\d{14}_/.test(each) && each.slice(14) === name.replace(/^\d+/, ''))
    if (renamed === undefined) continue
    return new TenancyError(
      'MIGRATION_FAILED',
      `The applied migration ${quote(name)} seems to have been renamed to ${quote(renamed)} by drizzle-kit up. ` +
        'Take meta/_journal.json from before that command, and save it as _journal.json in the folder of migrations'
    )
  }
}

/** Returns an error if an applied migration's file has been edited or removed. */
export function findDriftError (status: LedgerStatus, { migrations }: Folder): TenancyError | undefined {
  const { edited, missing } = status
  const changes = [
    ...edited.map((name) => `${quote(name)} was edited`),
    ...missing.map((name) => `${quote(name)} is missing`)
  ]
  if (changes.length === 0) return undefined
  // A module has no checksum of its text, so it counts as edited only if it has become another kind of migration.
  const hasOtherKind = migrations.some(({ name, up }) => up.moduleExport !== undefined && edited.includes(name))
  return findConversionError(status) ?? new TenancyError(
    'MIGRATION_FAILED',
    `The applied migration ${changes.join(', and ')}. ${hasOtherKind ? OTHER_KIND : ''}` +
      'Restore the file, or accept the folder as it is with baseline'
  )
}
