import type { PlacementRow } from '../database/placements.js'
import { forEachLimited } from '../util/concurrency.js'
import type { Member } from './members.js'
import { NOTHING, type Place, type Report } from './run.js'
import type { MigrationResult, MigrationSelection } from './types.js'

export interface Sweep extends Pick<MigrationSelection, 'signal' | 'onResult'> {
  readonly members: readonly Member[]
  readonly withCentral: boolean
  readonly concurrency: number
}

/** Row tenants of one schema share a key, since they share their tables. */
export function siteKeyOf (row: PlacementRow): string {
  return JSON.stringify([row.server, row.database, row.schema])
}

function statusOf ({ error, migrations, pending }: Report): MigrationResult['status'] {
  if (error !== undefined) return 'failed'
  return migrations.length > 0 ? 'changed' : pending.length > 0 ? 'behind' : 'current'
}

/** Visits each place once: the central database, the shared rows, and then the other tenants side by side. */
export async function sweep (options: Sweep, visit: (place: Place) => Promise<Report>, isCentralFirst: boolean = false): Promise<MigrationResult[]> {
  const { members, withCentral, concurrency, signal, onResult } = options
  const results = new Map<Member | null, MigrationResult>()
  const total = members.length + Number(withCentral)
  const record = (member: Member | null, report: Report, reason?: MigrationResult['reason']): void => {
    const identity = { tenantId: member?.tenant.id ?? null, slug: member?.tenant.slug ?? null }
    const result: MigrationResult = reason === undefined ? { ...identity, status: statusOf(report), ...report } : { ...identity, status: 'skipped', ...report, reason }
    results.set(member, result)
    onResult?.(result, { done: results.size, total })
  }
  const visitAll = async (place: Place, group: ReadonlyArray<Member | null>): Promise<void> => {
    const isStopped = signal?.aborted === true || (isCentralFirst && results.get(null)?.status === 'failed')
    const report = isStopped ? NOTHING : await visit(place)
    for (const member of group) record(member, report, isStopped ? 'aborted' : undefined)
  }

  if (withCentral) await visitAll(null, [null])
  const sites = new Map<string, { row: PlacementRow, group: Member[] }>()
  for (const member of members) {
    const { tenant, row } = member
    if (tenant.status === 'provisioning' || row?.state !== 'ready') {
      record(member, NOTHING, tenant.status === 'provisioning' ? 'provisioning' : 'not-provisioned')
      continue
    }
    const site = sites.get(siteKeyOf(row)) ?? { row, group: [] }
    sites.set(siteKeyOf(row), site)
    site.group.push(member)
  }
  // Rows first, so that their new tables are known as foreign by the time that schemas are migrated.
  for (const isRows of [true, false]) {
    const chosen = [...sites.values()].filter(({ row }) => (row.isolation === 'row') === isRows)
    await forEachLimited(chosen, concurrency, async ({ row, group }) => await visitAll(row, group))
  }
  return [...withCentral ? [null] : [], ...members].flatMap((member) => results.get(member) ?? [])
}
