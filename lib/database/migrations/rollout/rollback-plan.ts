import { basename, dirname, join } from 'node:path'
import { input } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import { countThrough } from '../apply/baseline.js'
import type { Use } from '../folders.js'
import type { LedgerEntry } from '../ledger/ledger.js'
import type { Member } from './selection.js'
import { loadModule } from '../apply/modules.js'
import { badMigrations } from '../problems.js'
import type { Run } from '../runner.js'
import type { Folder, Migration } from '../script.js'
import { siteKeyOf, sweep, type Sweep } from './targets.js'
import type { RollbackOptions } from '../types.js'

/** Rolling back one row tenant would drop the columns of all who share its tables. */
export async function assertWholeSites (cluster: Cluster, members: readonly Member[]): Promise<void> {
  const chosen = new Set(members.map(({ tenant }) => tenant.id))
  const sites = new Map(members.flatMap(({ row }) => row?.isolation === 'row' ? [[siteKeyOf(row), row]] : []))
  for (const site of sites.values()) {
    const other = (await cluster.placements.rowTenants(site)).find(({ tenantId }) => !chosen.has(tenantId))
    if (other === undefined) continue
    throw new TenancyError(
      'CONFLICT',
      `Nothing was rolled back: a chosen tenant shares its tables with ${quote(other.tenantId)}. ` +
        'Name every row tenant, or none'
    )
  }
}

/** What has to be written for the migration to be rolled back, or `undefined` if that is there. */
async function lackingDown ({ tool }: Folder, { name, up, down }: Migration): Promise<string | undefined> {
  if (down?.moduleExport !== undefined) {
    return (await loadModule(down.path)).down === undefined
      ? `a function down in ${quote(basename(up.path))}`
      : undefined
  }
  if (down !== undefined) return undefined
  if (tool === 'dbmate' || tool === 'goose' || tool === 'sql-migrate') {
    return `a down section in ${quote(basename(up.path))}`
  }
  if (tool === 'flyway') return quote(`U${name.slice(1)}.sql`)
  return quote(
    basename(dirname(up.path)).normalize() === name ? join(name, 'down.sql') : `${name.replace(/\.up$/i, '')}.down.sql`
  )
}

/**
 * Newest first. Steps are counted over all chosen places together, so a tenant that a failed run left behind loses
 * nothing older.
 */
export async function migrationsToUndo (
  run: Run,
  places: Sweep,
  { steps, to, central }: RollbackOptions
): Promise<Migration[]> {
  if (steps !== undefined && to !== undefined) throw new TenancyError('INVALID', 'Give steps or to, and not both')
  const count = input.integer('steps', steps ?? 1, 1)
  const folder = central === true ? run.folders.central : run.folders.tenant
  const kept = to === undefined ? 0 : countThrough(folder.migrations, input.text('to', to, 255))
  const { firstApplied, holders, total } = await survey(run, places)

  // By when each first arrived, which after a merge is not the folder's order.
  const arrival = ({ name }: Migration): number => firstApplied.get(name) ?? 0
  const applied = folder.migrations
    .slice(kept)
    .filter(({ name, isRepeatable }) => firstApplied.has(name) && isRepeatable !== true)
  const newestFirst = inArrivalOrder(applied, arrival).reverse()
  const undo = to === undefined ? newestFirst.slice(0, count) : newestFirst
  if (to === undefined && count > 1 && undo.some(({ name }) => holders.get(name) !== total)) {
    throw new TenancyError(
      'CONFLICT',
      'Nothing was rolled back: the tenants are at different levels, so steps could go further than you mean. ' +
        'Use to, with the migration to keep'
    )
  }
  const lacking = (await Promise.all(undo.map(async (migration) => await lackingDown(folder, migration)))).flatMap(
    (what) => what ?? []
  )
  if (lacking.length > 0) {
    throw new TenancyError(
      'BAD_MIGRATION',
      `Nothing was rolled back, because ${lacking.join(' and ')} must be written first`
    )
  }
  // What cannot be rewritten is refused now, and not half way through.
  const uses: Use[] =
    central === true ? ['central'] : [...new Set(places.members.flatMap(({ row }) => row?.isolation ?? []))]
  const problems = uses.flatMap((use) => run.folders.problemsOf(use, undo, 'down'))
  if (problems.length > 0) throw badMigrations(problems)
  return undo
}

/**
 * A new row tenant has its per-tenant migrations after all the others, so those count as no later than what follows
 * them in the folder.
 */
function inArrivalOrder (migrations: readonly Migration[], arrival: (migration: Migration) => number): Migration[] {
  const times = new Map<Migration, number>()
  let next = Infinity
  for (const migration of migrations.toReversed()) {
    next = migration.isPerTenant === true ? Math.min(arrival(migration), next) : arrival(migration)
    times.set(migration, next)
  }
  return migrations.toSorted((a, b) => (times.get(a) ?? 0) - (times.get(b) ?? 0))
}

async function survey (
  run: Run,
  places: Sweep
): Promise<{ firstApplied: Map<string, number>; holders: Map<string, number>; total: number }> {
  const found = { firstApplied: new Map<string, number>(), holders: new Map<string, number>(), total: 0 }
  const note = ({ name, at }: LedgerEntry): void => {
    found.firstApplied.set(name, Math.min(at ?? Number.MAX_VALUE, found.firstApplied.get(name) ?? Infinity))
    found.holders.set(name, (found.holders.get(name) ?? 0) + 1)
  }
  const results = await sweep({ ...places, onResult: undefined, stop: undefined }, async (place) => {
    const report = await run.status(place)
    for (const { recorded } of report.byTenant?.values() ?? [report]) {
      recorded?.forEach(note)
      found.total++
    }
    return report
  })
  const failed = results.find(({ error }) => error !== undefined)
  if (failed === undefined) return found
  const subject = quote(failed.slug ?? 'the central database')
  throw new TenancyError(
    'MIGRATION_FAILED',
    `Nothing was rolled back, because of ${subject}: ${failed.error?.message}`,
    { cause: failed.error?.cause }
  )
}
