// A migration of the row-mode tables reaches all their tenants, whichever tenants the call named.
import type { Cluster } from '../../cluster.js'
import { getStrategy } from '../../isolation/strategies.js'
import type { Folders } from '../folders.js'
import { mapReport, SHARED_PREFIX, type Report } from '../report.js'
import type { Target } from '../runner.js'

/** Whether any of the tenants' migrations with these names is not a per-tenant migration. */
export function changesTables (folders: Folders, names: readonly string[]): boolean {
  const wanted = new Set(names)
  return folders.tenant.migrations.some(({ name, isPerTenant }) => isPerTenant !== true && wanted.has(name))
}

/** Sets `affected` in the report of a target that has changed, or in a dry run would. */
export async function addAffectedCount (
  { placements }: Cluster,
  folders: Folders,
  target: Target,
  report: Report
): Promise<Report> {
  if (target === null) return report
  const affectsAll = ({ migrations }: Report): boolean => getStrategy(target[0]).sharesTables &&
    (changesTables(folders, migrations) || migrations.some((name) => name.startsWith(SHARED_PREFIX)))
  const count = affectsAll(report) ? await placements.countRowTenants(target[0]).catch(() => undefined) : undefined
  return mapReport(report, (each) =>
    each.migrations.length === 0 ? each : { ...each, affected: affectsAll(each) ? count : 1 })
}
