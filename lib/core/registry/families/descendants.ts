import { TenancyError } from '../../../shared/errors.js'
import type { Tenant } from '../../../shared/tenant.js'
import { MAX_FAMILY_DEPTH } from '../../scope/lineage.js'
import { MAX_FAMILY_SIZE } from '../fields.js'
import { allTenants } from '../listing.js'
import { isChildOf, isPurged, toTenant } from '../record.js'
import type { StoreGateway } from '../store-gateway.js'

/** The tenants beneath one, whatever their status: its children, then theirs, and so on. Always read from the store. */
export async function generationsUnder (store: StoreGateway, root: Tenant): Promise<Tenant[][]> {
  const everyChild = store.findsChildren ? undefined : await scan(store)
  const seen = new Set([root.id])
  const generations: Tenant[][] = []
  for (let elders = [root]; generations.length < MAX_FAMILY_DEPTH;) {
    const parents = new Map(elders.map((tenant) => [tenant.id, tenant]))
    const candidates =
      everyChild ?? (await store.childrenOf([...parents.keys()])).filter((found) => !isPurged(found)).map(toTenant)
    // A store's answer is checked, since a stranger among the children would have its rows read by the family.
    elders = candidates.filter((child) => {
      const parent = parents.get(child.parentId ?? '')
      return parent !== undefined && isChildOf(child, parent) && !seen.has(child.id) && seen.add(child.id)
    })
    if (seen.size > MAX_FAMILY_SIZE) {
      throw new TenancyError(
        'INVALID_HIERARCHY',
        `This family has more than ${MAX_FAMILY_SIZE} tenants, which is the limit`
      )
    }
    if (elders.length === 0) break
    generations.push(elders)
  }
  return generations
}

async function scan (store: StoreGateway): Promise<Tenant[]> {
  if (!store.lists) {
    throw new TenancyError('UNSUPPORTED', 'This store cannot find a family. Give it a childrenOf(parentIds) method')
  }
  const children: Tenant[] = []
  for await (const tenant of allTenants(store)) if (tenant.parentId !== null) children.push(tenant)
  return children
}
