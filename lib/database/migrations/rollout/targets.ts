// Groups the selected tenants into targets, visits each target once, and turns the reports into results.
import { forEachLimited } from '../../../shared/concurrency.js'
import type { Tenant } from '../../../shared/tenant.js'
import { getStrategy } from '../../isolation/strategies.js'
import { toLocationKey } from '../../location.js'
import type { PlacementRecord } from '../../placement/placements.js'
import type { StopCondition } from '../apply/stop-condition.js'
import { EMPTY_REPORT, type Report } from '../report.js'
import type { Target } from '../runner.js'
import type { MigrationResult, MigrationSelection } from '../types.js'
import type { SelectedTenant } from './selection.js'

export interface Rollout extends Pick<MigrationSelection, 'onResult'> {
  readonly selected: readonly SelectedTenant[]
  readonly withCentral: boolean
  /** Whether to skip the tenants if the central database fails. */
  readonly needsCentral?: boolean
  readonly concurrency: number
  readonly stop?: StopCondition
}

interface TenantGroup {
  readonly target: [PlacementRecord, ...PlacementRecord[]]
  readonly tenants: Tenant[]
}

function toStatus ({ error, migrations, pending }: Report): MigrationResult['status'] {
  if (error !== undefined) return 'failed'
  if (migrations.length > 0) return 'changed'
  return pending.length > 0 ? 'behind' : 'current'
}

function toResult (tenant: Tenant | null, report: Report, skipReason?: MigrationResult['reason']): MigrationResult {
  const { entries, byTenant, isAborted, ...fields } = report
  const identity = { tenantId: tenant?.id ?? null, slug: tenant?.slug ?? null }
  const reason = skipReason ?? (isAborted === true && report.error === undefined ? 'aborted' : undefined)
  if (reason === undefined) return { ...identity, status: toStatus(report), ...fields }
  return { ...identity, status: 'skipped', ...fields, reason }
}

/** Visits the central database, then the row-mode tables, and then the other tenants, several at a time. */
export async function forEachTarget (
  { selected, withCentral, needsCentral = false, concurrency, stop, onResult }: Rollout,
  visit: (target: Target) => Promise<Report>
): Promise<MigrationResult[]> {
  const results = new Map<Tenant | null, MigrationResult>()
  const total = selected.length + Number(withCentral)

  function record (tenant: Tenant | null, report: Report, skipReason?: MigrationResult['reason']): void {
    const result = toResult(tenant, report, skipReason)
    results.set(tenant, result)
    if (result.status === 'failed') stop?.recordFailure(result.tenantId)
    onResult?.(result, { done: results.size, total })
  }

  async function visitAndRecord (target: Target, tenants: ReadonlyArray<Tenant | null>): Promise<void> {
    const isStopped = stop?.isMet === true || (needsCentral && results.get(null)?.status === 'failed')
    const report = isStopped ? { ...EMPTY_REPORT, isAborted: true } : await visit(target)
    for (const tenant of tenants) record(tenant, report.byTenant?.get(tenant?.id ?? '') ?? report)
  }

  if (withCentral) await visitAndRecord(null, [null])
  const groups = new Map<string, TenantGroup>()
  for (const { tenant, placement } of selected) {
    if (tenant.status === 'provisioning' || placement?.state !== 'ready') {
      record(tenant, EMPTY_REPORT, tenant.status === 'provisioning' ? 'provisioning' : 'not-provisioned')
      continue
    }
    const key = toLocationKey(placement)
    const group = groups.get(key)
    if (group === undefined) groups.set(key, { target: [placement], tenants: [tenant] })
    group?.target.push(placement)
    group?.tenants.push(tenant)
  }
  // The row-mode tables go first, so that the schema tenants' migrations know their new tables and avoid them.
  for (const sharesTables of [true, false]) {
    const phase = [...groups.values()].filter(({ target }) => getStrategy(target[0]).sharesTables === sharesTables)
    await forEachLimited(phase, concurrency, async ({ target, tenants }) => await visitAndRecord(target, tenants))
  }
  return [null, ...selected.map(({ tenant }) => tenant)].flatMap((key) => results.get(key) ?? [])
}
