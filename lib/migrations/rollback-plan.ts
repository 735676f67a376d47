import type { Cluster } from '../database/cluster.js'
import { TenancyError } from '../errors.js'
import { input } from '../util/checks.js'
import { quote } from '../util/text.js'
import { dialectOf } from './environment.js'
import type { LedgerEntry } from './ledger.js'
import type { Roster } from './members.js'
import { compile } from './rewrite/compile.js'
import { countThrough, type Run } from './run.js'
import type { Migration } from './script.js'
import { siteKeyOf, sweep, type Sweep } from './sweep.js'
import type { RollbackOptions } from './types.js'

/** Rolling back one row tenant would drop the columns of all who share its tables. */
export function assertWholeSites ({ members, rows }: Roster): void {
  const chosen = new Set(members.map(({ tenant }) => tenant.id))
  const sites = new Set(members.flatMap(({ row }) => row?.isolation === 'row' ? siteKeyOf(row) : []))
  const other = [...rows.values()].find((row) => !chosen.has(row.tenantId) && row.state === 'ready' && sites.has(siteKeyOf(row)))
  if (other === undefined) return
  throw new TenancyError('CONFLICT', `Nothing was rolled back: a chosen tenant shares its tables with ${quote(other.tenantId)}. Name every row tenant, or none`)
}

/** Newest first. Steps are counted over all chosen places together, so a tenant that a failed run left behind loses nothing older. */
export async function migrationsToUndo (cluster: Cluster, run: Run, places: Sweep, { steps, to, central }: RollbackOptions): Promise<Migration[]> {
  if (steps !== undefined && to !== undefined) throw new TenancyError('INVALID', 'Give steps or to, and not both')
  const count = input.integer('steps', steps ?? 1, 1)
  const folder = central === true ? run.folders.central : run.folders.tenant
  const kept = to === undefined ? 0 : countThrough(folder, input.text('to', to, 255))
  const { firstApplied, holders, total } = await survey(run, places)

  // By when each first arrived, which after a merge is not the folder's order.
  const arrival = ({ name }: Migration): number => firstApplied.get(name) ?? 0
  const newestFirst = folder.slice(kept).filter(({ name }) => firstApplied.has(name)).sort((a, b) => arrival(a) - arrival(b)).reverse()
  const undo = to === undefined ? newestFirst.slice(0, count) : newestFirst
  if (to === undefined && count > 1 && undo.some(({ name }) => holders.get(name) !== total)) {
    throw new TenancyError('CONFLICT', 'Nothing was rolled back: the tenants are at different levels, so steps could go further than you mean. Use to, with the migration to keep')
  }
  const lacking = undo.filter(({ down }) => down === undefined).map(({ name }) => quote(`${name}.down.sql`))
  if (lacking.length > 0) throw new TenancyError('BAD_MIGRATION', `Nothing was rolled back, because ${lacking.join(' and ')} must be written first`)
  // What cannot be rewritten is refused now, and not half way through.
  for (const isolation of central === true ? [undefined] : new Set(places.members.flatMap(({ row }) => row?.isolation ?? []))) {
    for (const { name, down } of undo) if (down !== undefined) compile(name, down, dialectOf(cluster, isolation))
  }
  return undo
}

async function survey (run: Run, places: Sweep): Promise<{ firstApplied: Map<string, number>, holders: Map<string, number>, total: number }> {
  const found = { firstApplied: new Map<string, number>(), holders: new Map<string, number>(), total: 0 }
  const note = ({ name, at }: LedgerEntry): void => {
    found.firstApplied.set(name, Math.min(at ?? Number.MAX_VALUE, found.firstApplied.get(name) ?? Infinity))
    found.holders.set(name, (found.holders.get(name) ?? 0) + 1)
  }
  const results = await sweep({ ...places, onResult: undefined, signal: undefined }, async (place) => {
    const report = await run.status(place)
    report.recorded?.forEach(note)
    found.total++
    return report
  })
  const failed = results.find(({ error }) => error !== undefined)
  if (failed === undefined) return found
  throw new TenancyError('MIGRATION_FAILED', `Nothing was rolled back, because of ${quote(failed.slug ?? 'the central database')}: ${failed.error?.message}`, { cause: failed.error?.cause })
}
