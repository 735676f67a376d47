// Finds the tenants that a call covers, with their placements.
import type { Kernel } from '../../../core/kernel.js'
import { parseId } from '../../../core/registry/fields.js'
import { noSuchTenant } from '../../../core/registry/writer.js'
import { input } from '../../../shared/checks.js'
import { forEachLimited } from '../../../shared/concurrency.js'
import { hasCode } from '../../../shared/errors.js'
import type { Tenant, TenantId } from '../../../shared/tenant.js'
import type { Cluster } from '../../cluster.js'
import type { PlacementRecord } from '../../placement/placements.js'

export interface SelectedTenant {
  readonly tenant: Tenant
  readonly placement: PlacementRecord | undefined
}

export interface TenantSelection {
  readonly selected: readonly SelectedTenant[]
  /** By tenant id. If no tenants were named, it has every placement, even those whose tenant no longer exists. */
  readonly placements: ReadonlyMap<string, PlacementRecord>
}

/** Without `named`, it selects all tenants. That includes deleted ones, so that a restored tenant is not behind. */
export async function selectTenants (
  kernel: Kernel,
  cluster: Cluster,
  named: readonly TenantId[] | undefined
): Promise<TenantSelection> {
  const ids = named === undefined ? undefined : [...new Set(input.array('tenants', named).map((id) => parseId(id)))]
  const listed = ids === undefined ? await listAll(kernel) : await loadByIds(kernel, ids, true)
  // The placements are read second, so that every tenant that was listed as active has one.
  const placements = ids === undefined ? await cluster.placements.all() : await cluster.placements.getMany(ids)
  const tenants = listed ?? await loadByIds(kernel, [...placements.keys()], false)
  return { selected: tenants.map((tenant) => ({ tenant, placement: placements.get(tenant.id) })), placements }
}

/** Those of the tenants that have moved since they were selected, with their new placements. */
export async function listMovedTenants (
  cluster: Cluster,
  selected: readonly SelectedTenant[]
): Promise<SelectedTenant[]> {
  const ready = selected.filter(({ placement }) => placement?.state === 'ready')
  if (ready.length === 0 || !await cluster.copies.exists()) return []
  const current = await cluster.placements.getMany(ready.map(({ tenant }) => tenant.id))
  return ready.flatMap(({ tenant, placement }) => {
    const now = current.get(tenant.id)
    return now?.state === 'ready' && now.attempt !== placement?.attempt ? { tenant, placement: now } : []
  })
}

/** Resolves to `undefined` if the store cannot list its tenants. They are then found through their placements. */
async function listAll (kernel: Kernel): Promise<Tenant[] | undefined> {
  const tenants: Tenant[] = []
  try {
    for await (const tenant of kernel.registry.all()) tenants.push(tenant)
  } catch (error) {
    if (hasCode(error, 'UNSUPPORTED')) return undefined
    throw error
  }
  return tenants
}

async function loadByIds (kernel: Kernel, ids: readonly string[], mustExist: boolean): Promise<Tenant[]> {
  const found = new Map<string, Tenant>()
  await forEachLimited(ids, 4, async (id) => {
    const entry = await kernel.lookups.fresh(id)
    if (entry !== null) found.set(id, entry.tenant)
    else if (mustExist) throw noSuchTenant(id)
  })
  return ids.flatMap((id) => found.get(id) ?? [])
}
