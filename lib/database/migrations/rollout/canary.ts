// Chooses the tenants for a canary: a run that migrates only some of the tenants that are behind.
import { input } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import type { Cluster } from '../../cluster.js'
import { findSharedTablesKey } from '../../isolation/strategies.js'
import type { Folders } from '../folders.js'
import type { MigrationResult } from '../types.js'
import { changesTables } from './affected.js'
import type { SelectedTenant } from './selection.js'

/** Given how many tenants are behind, returns how many to migrate. */
type CanarySize = (behind: number) => number

/** Tenants that can only be migrated together. */
interface Group {
  readonly tenants: SelectedTenant[]
  /** How many tenants that affects, including any that were not selected. */
  readonly size: number
}

const PERCENTAGE = /^\s*(\d+(?:\.\d+)?)\s*%\s*$/

export function parseCanary (value: unknown): CanarySize {
  const percent = typeof value === 'string' ? Number(PERCENTAGE.exec(value)?.[1]) : undefined
  if (percent !== undefined && percent > 0 && percent <= 100) return (behind) => Math.ceil(behind * percent / 100)
  if (typeof value === 'number' && Number.isSafeInteger(value) && value >= 1) return () => value
  throw input.error('canary', "a whole number from 1 up, or a share such as '10%'", value)
}

/**
 * Prefers active tenants, because only they show how a migration behaves under traffic. Row tenants whose tables have
 * to change are picked all together or not at all. The result keeps the order of `selected`.
 */
export async function pickCanaries (
  { placements }: Cluster,
  folders: Folders,
  selected: readonly SelectedTenant[],
  statuses: readonly MigrationResult[],
  getSize: CanarySize
): Promise<SelectedTenant[]> {
  const pendingById = new Map(
    statuses.filter(({ status }) => status === 'behind').map(({ tenantId, pending }) => [tenantId, pending])
  )
  const behind = selected.filter(({ tenant }) => pendingById.has(tenant.id))
  const rank = ({ tenant }: SelectedTenant): number => Number(tenant.status !== 'active')
  const groups = new Map<string, Group>()
  for (const each of behind.toSorted((a, b) => rank(a) - rank(b))) {
    const { tenant, placement } = each
    const tablesKey = placement === undefined ? null : findSharedTablesKey(placement)
    const isJoint = placement !== undefined && tablesKey !== null &&
      changesTables(folders, pendingById.get(tenant.id) ?? [])
    const key = isJoint ? tablesKey : `tenant ${tenant.id}`
    const group = groups.get(key) ?? { tenants: [], size: isJoint ? await placements.countRowTenants(placement) : 1 }
    groups.set(key, group)
    group.tenants.push(each)
  }

  const wanted = getSize(behind.length)
  const smallestFirst = [...groups.values()].sort((a, b) => a.size - b.size)
  const picked = new Set<SelectedTenant>()
  let remaining = wanted
  for (const { tenants, size } of smallestFirst) {
    if (size > remaining) break
    remaining -= size
    for (const each of tenants) picked.add(each)
  }
  if (picked.size > 0 || behind.length === 0) return behind.filter((each) => picked.has(each))
  throw new TenancyError(
    'INVALID',
    `Nothing was migrated: only row tenants are behind, and ${smallestFirst[0]?.size} of them share their tables, ` +
      `which is more than the canary of ${wanted}. Run without a canary to migrate them together`
  )
}
