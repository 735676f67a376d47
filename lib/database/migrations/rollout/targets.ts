import { forEachLimited } from '../../../shared/concurrency.js'
import type { PlacementRow } from '../../placement/placements.js'
import type { Member } from './selection.js'
import { NOTHING, type Report } from '../report.js'
import type { Place } from '../runner.js'
import type { StopCondition } from '../apply/stop-condition.js'
import type { MigrationResult, MigrationSelection } from '../types.js'

export interface Sweep extends Pick<MigrationSelection, 'onResult'> {
  readonly members: readonly Member[]
  readonly withCentral: boolean
  readonly concurrency: number
  readonly stop?: StopCondition
}

/** Row tenants of one schema share a key, since they share their tables. */
export function siteKeyOf (row: PlacementRow): string {
  return JSON.stringify([row.server, row.database, row.schema])
}

function statusOf ({ error, migrations, pending }: Report): MigrationResult['status'] {
  if (error !== undefined) return 'failed'
  return migrations.length > 0 ? 'changed' : pending.length > 0 ? 'behind' : 'current'
}

function toResult (member: Member | null, report: Report, reason?: MigrationResult['reason']): MigrationResult {
  const { recorded, byTenant, isAborted, ...fields } = report
  const identity = { tenantId: member?.tenant.id ?? null, slug: member?.tenant.slug ?? null }
  const skipped = reason ?? (isAborted === true && report.error === undefined ? 'aborted' : undefined)
  return skipped === undefined
    ? { ...identity, status: statusOf(report), ...fields }
    : { ...identity, status: 'skipped', ...fields, reason: skipped }
}

/** Visits each place once: the central database, the shared rows, and then the other tenants side by side. */
export async function sweep (
  options: Sweep,
  visit: (place: Place) => Promise<Report>,
  isCentralFirst: boolean = false
): Promise<MigrationResult[]> {
  const { members, withCentral, concurrency, stop, onResult } = options
  const results = new Map<Member | null, MigrationResult>()
  const total = members.length + Number(withCentral)
  const record = (member: Member | null, report: Report, reason?: MigrationResult['reason']): void => {
    const result = toResult(member, report, reason)
    results.set(member, result)
    if (result.status === 'failed') stop?.noteFailure(result.tenantId)
    onResult?.(result, { done: results.size, total })
  }
  const visitAll = async (place: Place, group: ReadonlyArray<Member | null>): Promise<void> => {
    const isStopped = stop?.isMet === true || (isCentralFirst && results.get(null)?.status === 'failed')
    const report = isStopped ? { ...NOTHING, isAborted: true } : await visit(place)
    for (const member of group) record(member, report.byTenant?.get(member?.tenant.id ?? '') ?? report)
  }

  if (withCentral) await visitAll(null, [null])
  const sites = new Map<string, { place: [PlacementRow, ...PlacementRow[]], group: Member[] }>()
  for (const member of members) {
    const { tenant, row } = member
    if (tenant.status === 'provisioning' || row?.state !== 'ready') {
      record(member, NOTHING, tenant.status === 'provisioning' ? 'provisioning' : 'not-provisioned')
      continue
    }
    const site = sites.get(siteKeyOf(row))
    if (site === undefined) sites.set(siteKeyOf(row), { place: [row], group: [member] })
    site?.place.push(row)
    site?.group.push(member)
  }
  // Rows first, so that their new tables are known as foreign by the time that schemas are migrated.
  for (const isRows of [true, false]) {
    const chosen = [...sites.values()].filter(({ place: [row] }) => (row.isolation === 'row') === isRows)
    await forEachLimited(chosen, concurrency, async ({ place, group }) => await visitAll(place, group))
  }
  return [...withCentral ? [null] : [], ...members].flatMap((member) => results.get(member) ?? [])
}
