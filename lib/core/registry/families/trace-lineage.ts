import type { Tenant } from '../../../shared/tenant.js'
import { MAX_FAMILY_DEPTH, NO_LINEAGE, type Lineage } from '../../scope/lineage.js'
import type { CachedTenant } from '../lookups.js'
import { isChildOf } from '../record.js'

export type FindById = (id: string) => CachedTenant | null | Promise<CachedTenant | null>

/** Follows a tenant's parents up to the root. Returns a promise only if `find` does. */
export function traceLineage (
  tenant: Tenant,
  find: FindById,
  ancestors: CachedTenant[] = []
): Lineage | Promise<Lineage> {
  if (tenant.parentId === null) return ancestors.length === 0 ? NO_LINEAGE : { ancestors }
  if (ancestors.length === MAX_FAMILY_DEPTH) return { ancestors, fault: 'endless' }
  const climb = (parent: CachedTenant | null): Lineage | Promise<Lineage> => {
    if (parent === null || !isChildOf(tenant, parent.tenant)) return { ancestors, fault: 'missing' }
    ancestors.push(parent)
    return traceLineage(parent.tenant, find, ancestors)
  }
  const found = find(tenant.parentId)
  return found instanceof Promise ? found.then(climb) : climb(found)
}
