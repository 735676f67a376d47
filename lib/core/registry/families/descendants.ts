import { TenancyError } from '../../../shared/errors.js'
import type { Tenant } from '../../../shared/tenant.js'
import { MAX_FAMILY_DEPTH } from '../../scope/lineage.js'
import { MAX_FAMILY_SIZE } from '../fields.js'
import { iterateTenants } from '../listing.js'
import { isChildOf, isPurged, toTenant } from '../record.js'
import type { StoreGateway } from '../store-gateway.js'

/** Reads a tenant's descendants from the store, whatever their status: first its children, then theirs, and so on. */
export async function findGenerations (store: StoreGateway, root: Tenant): Promise<Tenant[][]> {
  const everyChild = store.findsChildren ? undefined : await listAllChildren(store)
  const seen = new Set([root.id])
  const generations: Tenant[][] = []
  for (let generation = [root]; generations.length < MAX_FAMILY_DEPTH;) {
    const parents = new Map(generation.map((tenant) => [tenant.id, tenant]))
    const candidates =
      everyChild ?? (await store.childrenOf([...parents.keys()])).filter((found) => !isPurged(found)).map(toTenant)
    // The store's result is checked, because the family could read the rows of any tenant that is wrongly listed here.
    generation = candidates.filter((child) => {
      const parent = parents.get(child.parentId ?? '')
      return parent !== undefined && isChildOf(child, parent) && !seen.has(child.id) && seen.add(child.id)
    })
    if (seen.size > MAX_FAMILY_SIZE) {
      throw new TenancyError(
        'INVALID_HIERARCHY',
        `This family has more than ${MAX_FAMILY_SIZE} tenants, which is the limit`
      )
    }
    if (generation.length === 0) break
    generations.push(generation)
  }
  return generations
}

async function listAllChildren (store: StoreGateway): Promise<Tenant[]> {
  if (!store.lists) {
    throw new TenancyError('UNSUPPORTED', 'This store cannot find a family. Give it a childrenOf(parentIds) method')
  }
  const children: Tenant[] = []
  for await (const tenant of iterateTenants(store)) if (tenant.parentId !== null) children.push(tenant)
  return children
}
