// Refuses a run before it touches any tenant, if a migration that is pending somewhere cannot run there.
import type { Folders, FolderUse } from '../folders.js'
import { badMigrations, type MigrationProblem } from '../problems.js'
import { SHARED_PREFIX } from '../report.js'
import type { MigrationResult } from '../types.js'
import type { SelectedTenant } from './selection.js'

interface RefusedMigration {
  /** As it appears in results. */
  readonly name: string
  readonly problems: readonly MigrationProblem[]
}

function listUses (selected: readonly SelectedTenant[]): FolderUse[] {
  return ['shared', 'central', ...new Set(selected.flatMap(({ placement }) => placement?.isolation ?? []))]
}

function listRefused (folders: Folders, use: FolderUse): RefusedMigration[] {
  const prefix = use === 'shared' ? SHARED_PREFIX : ''
  return folders.get(use).migrations
    .map((migration) => ({ name: prefix + migration.name, problems: folders.findProblems(use, [migration]) }))
    .filter(({ problems }) => problems.length > 0)
}

/** Whether any migration cannot run for these tenants. It needs no database, and so ignores what has been applied. */
export function hasProblems (folders: Folders, selected: readonly SelectedTenant[]): boolean {
  return listUses(selected).some((use) => folders.findProblems(use).length > 0)
}

/**
 * Returns the results of a refused run, or `undefined` if the run may go ahead. Migrations that have been applied do
 * not count, since they will not run again.
 */
export function findRefusedResults (
  folders: Folders,
  selected: readonly SelectedTenant[],
  statuses: readonly MigrationResult[]
): MigrationResult[] | undefined {
  const modes = new Map(selected.map(({ tenant, placement }) => [tenant.id, placement?.isolation]))
  const byUse = new Map(listUses(selected).map((use) => [use, listRefused(folders, use)]))
  const refusedByTarget = statuses.map(({ tenantId, pending }) => {
    const uses = ['shared', modes.get(tenantId ?? '') ?? 'central'] as const
    return uses.flatMap((use) => byUse.get(use) ?? []).filter(({ name }) => pending.includes(name))
  })
  if (refusedByTarget.every(({ length }) => length === 0)) return undefined
  const error = badMigrations([...new Set(refusedByTarget.flat().flatMap(({ problems }) => problems))])
  return statuses.map((result, index) => {
    const failedMigration = refusedByTarget[index]?.[0]?.name
    if (failedMigration !== undefined) return { ...result, status: 'failed', failedMigration, error }
    return result.status === 'behind' ? { ...result, status: 'skipped', reason: 'aborted' } : result
  })
}
