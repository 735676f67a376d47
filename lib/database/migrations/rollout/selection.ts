import type { Kernel } from '../../../core/kernel.js'
import { parseId } from '../../../core/registry/fields.js'
import { noSuchTenant } from '../../../core/registry/writer.js'
import { input } from '../../../shared/checks.js'
import { forEachLimited } from '../../../shared/concurrency.js'
import { hasCode } from '../../../shared/errors.js'
import type { Tenant, TenantId } from '../../../shared/tenant.js'
import type { Cluster } from '../../cluster.js'
import type { PlacementRow } from '../../placement/placements.js'

export interface Member {
  readonly tenant: Tenant
  readonly row: PlacementRow | undefined
}

export interface Roster {
  readonly members: readonly Member[]
  /** The placements of the chosen tenants. Where none were named, every placement, whether or not its tenant exists. */
  readonly rows: ReadonlyMap<string, PlacementRow>
}

/** Deleted tenants are among them, so that one which is restored is not behind. */
export async function rosterOf (
  kernel: Kernel,
  cluster: Cluster,
  chosen: readonly TenantId[] | undefined
): Promise<Roster> {
  const ids = chosen === undefined ? undefined : [...new Set(input.array('tenants', chosen).map((id) => parseId(id)))]
  const listed = ids === undefined ? await allOf(kernel) : await byIds(kernel, ids, true)
  // After the tenants, so that one which was active then has its placement here.
  const rows = ids === undefined ? await cluster.placements.all() : await cluster.placements.of(ids)
  const tenants = listed ?? await byIds(kernel, [...rows.keys()], false)
  return { members: tenants.map((tenant) => ({ tenant, row: rows.get(tenant.id) })), rows }
}

/** `undefined` for a store that cannot list, whose tenants are then known by their placements. */
async function allOf (kernel: Kernel): Promise<Tenant[] | undefined> {
  const tenants: Tenant[] = []
  try {
    for await (const tenant of kernel.registry.all()) tenants.push(tenant)
  } catch (error) {
    if (hasCode(error, 'UNSUPPORTED')) return undefined
    throw error
  }
  return tenants
}

async function byIds (kernel: Kernel, ids: readonly string[], mustExist: boolean): Promise<Tenant[]> {
  const found = new Map<string, Tenant>()
  await forEachLimited(ids, 4, async (id) => {
    const entry = await kernel.lookups.fresh(id)
    if (entry !== null) found.set(id, entry.tenant)
    else if (mustExist) throw noSuchTenant(id)
  })
  return ids.flatMap((id) => found.get(id) ?? [])
}
