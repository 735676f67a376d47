// Decides which migrations a rollback undoes, and refuses the rollback before it changes anything if it cannot finish.
import { basename, dirname, join } from 'node:path'
import { input } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import { findSharedTablesKey } from '../../isolation/strategies.js'
import { countThrough } from '../apply/baseline.js'
import { loadModule } from '../apply/modules.js'
import type { FolderUse } from '../folders.js'
import { badMigrations } from '../problems.js'
import type { MigrationRunner } from '../runner.js'
import type { Folder, Migration } from '../script.js'
import type { RollbackOptions } from '../types.js'
import type { SelectedTenant } from './selection.js'
import { forEachTarget, type Rollout } from './targets.js'

/** A summary of the ledgers of all targets. */
interface History {
  /** By migration: when it was first applied anywhere. */
  readonly firstAppliedAt: Map<string, number>
  /** By migration: how many ledgers have it. */
  readonly counts: Map<string, number>
  ledgerCount: number
}

/** Rolling back one row tenant would drop the columns of all the tenants that use the same tables. */
export async function assertAllRowTenantsSelected (
  cluster: Cluster,
  selected: readonly SelectedTenant[]
): Promise<void> {
  const ids = new Set(selected.map(({ tenant }) => tenant.id))
  const placements = selected.flatMap(({ placement }) => placement ?? [])
  for (const [key, location] of new Map(placements.map((each) => [findSharedTablesKey(each), each]))) {
    if (key === null) continue
    const other = (await cluster.placements.listRowTenants(location)).find(({ tenantId }) => !ids.has(tenantId))
    if (other === undefined) continue
    throw new TenancyError(
      'CONFLICT',
      `Nothing was rolled back: a chosen tenant shares its tables with ${quote(other.tenantId)}. ` +
        'Name every row tenant, or none'
    )
  }
}

/**
 * Returns the migrations to undo, the newest first. `steps` counts over all targets together, so a tenant that a failed
 * run left behind does not lose an older migration.
 */
export async function planRollback (
  runner: MigrationRunner,
  rollout: Rollout,
  { steps, to, central }: RollbackOptions
): Promise<Migration[]> {
  if (steps !== undefined && to !== undefined) throw new TenancyError('INVALID', 'Give steps or to, and not both')
  const count = input.integer('steps', steps ?? 1, 1)
  const folder = central === true ? runner.folders.central : runner.folders.tenant
  const kept = to === undefined ? 0 : countThrough(folder.migrations, input.text('to', to, 255))
  const { firstAppliedAt, counts, ledgerCount } = await readHistory(runner, rollout)

  const applied = folder.migrations
    .slice(kept)
    .filter(({ name, isRepeatable }) => firstAppliedAt.has(name) && isRepeatable !== true)
  const newestFirst = sortByTimeApplied(applied, firstAppliedAt).reverse()
  const undo = to === undefined ? newestFirst.slice(0, count) : newestFirst
  if (to === undefined && count > 1 && undo.some(({ name }) => counts.get(name) !== ledgerCount)) {
    throw new TenancyError(
      'CONFLICT',
      'Nothing was rolled back: the tenants are at different levels, so steps could go further than you mean. ' +
        'Use to, with the migration to keep'
    )
  }

  const missing = await Promise.all(undo.map(async (migration) => await describeMissingDown(folder, migration)))
  const toWrite = missing.filter((description) => description !== undefined).join(' and ')
  if (toWrite !== '') {
    throw new TenancyError('BAD_MIGRATION', `Nothing was rolled back, because ${toWrite} must be written first`)
  }
  const modes = new Set(rollout.selected.flatMap(({ placement }) => placement?.isolation ?? []))
  const uses: FolderUse[] = central === true ? ['central'] : [...modes]
  const problems = uses.flatMap((use) => runner.folders.findProblems(use, undo, 'down'))
  if (problems.length > 0) throw badMigrations(problems)
  return undo
}

/** Says what the user has to write before the migration can be rolled back, if anything. */
async function describeMissingDown ({ tool }: Folder, { name, up, down }: Migration): Promise<string | undefined> {
  const file = quote(basename(up.path))
  if (down?.moduleExport !== undefined) {
    return (await loadModule(down)).down === undefined ? `a function down in ${file}` : undefined
  }
  if (down !== undefined) return undefined
  if (tool === 'dbmate' || tool === 'goose' || tool === 'sql-migrate') return `a down section in ${file}`
  if (tool === 'flyway') return quote(`U${name.slice(1)}.sql`)
  const hasOwnFolder = basename(dirname(up.path)).normalize() === name
  return quote(hasOwnFolder ? join(name, 'down.sql') : `${name.replace(/\.up$/i, '')}.down.sql`)
}

/**
 * After a merge, the order in which migrations were applied differs from the folder's. A new row tenant runs its
 * per-tenant migrations after all the others, so such a migration counts as no later than the next one in the folder.
 */
function sortByTimeApplied (migrations: readonly Migration[], appliedAt: ReadonlyMap<string, number>): Migration[] {
  const times = new Map<Migration, number>()
  let next = Infinity
  for (const migration of migrations.toReversed()) {
    const time = appliedAt.get(migration.name) ?? 0
    next = migration.isPerTenant === true ? Math.min(time, next) : time
    times.set(migration, next)
  }
  return migrations.toSorted((a, b) => (times.get(a) ?? 0) - (times.get(b) ?? 0))
}

async function readHistory (runner: MigrationRunner, rollout: Rollout): Promise<History> {
  const history: History = { firstAppliedAt: new Map(), counts: new Map(), ledgerCount: 0 }
  const { firstAppliedAt, counts } = history
  const results = await forEachTarget({ ...rollout, onResult: undefined, stop: undefined }, async (target) => {
    const report = await runner.status(target)
    for (const { entries = [] } of report.byTenant?.values() ?? [report]) {
      history.ledgerCount++
      for (const { name, at } of entries) {
        firstAppliedAt.set(name, Math.min(at ?? Number.MAX_VALUE, firstAppliedAt.get(name) ?? Infinity))
        counts.set(name, (counts.get(name) ?? 0) + 1)
      }
    }
    return report
  })
  const { slug, error } = results.find((result) => result.error !== undefined) ?? {}
  if (error === undefined) return history
  const message = `Nothing was rolled back, because of ${quote(slug ?? 'the central database')}: ${error.message}`
  throw new TenancyError('MIGRATION_FAILED', message, { cause: error.cause })
}
