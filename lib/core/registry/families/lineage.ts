import { TenancyError } from '../../../shared/errors.js'
import { MAX_FAMILY_DEPTH } from '../fields.js'
import type { Entry } from '../lookups.js'
import { isChildOf } from '../record.js'
import type { Tenant } from '../../../shared/tenant.js'

/** A tenant's ancestors, as far as they can be followed. */
export interface Lineage {
  /** The parent first. */
  readonly ancestors: readonly Entry[]
  /** Why the chain stops short of a tenant with no parent. `endless` is a cycle, or a chain past the limit. */
  readonly fault?: 'missing' | 'endless'
}

export type FindById = (id: string) => Entry | null | Promise<Entry | null>

export const NO_LINEAGE: Lineage = { ancestors: [] }

/** A promise only when `find` gives one. */
export function traceLineage (tenant: Tenant, find: FindById, ancestors: Entry[] = []): Lineage | Promise<Lineage> {
  if (tenant.parentId === null) return ancestors.length === 0 ? NO_LINEAGE : { ancestors }
  if (ancestors.length === MAX_FAMILY_DEPTH) return { ancestors, fault: 'endless' }
  const climb = (parent: Entry | null): Lineage | Promise<Lineage> => {
    if (parent === null || !isChildOf(tenant, parent.tenant)) return { ancestors, fault: 'missing' }
    ancestors.push(parent)
    return traceLineage(parent.tenant, find, ancestors)
  }
  const found = find(tenant.parentId)
  return found instanceof Promise ? found.then(climb) : climb(found)
}

export function brokenFamily ({ fault }: Lineage): TenancyError {
  const what = fault === 'missing' ? 'an ancestor that does not exist' : `ancestors that form a cycle, or more than ${MAX_FAMILY_DEPTH} of them`
  return new TenancyError('INVALID_HIERARCHY', `This tenant has ${what}. Give it another parent`)
}

/** A tenant whose parent is gone is the root of what is left. */
export function findFamilyRoot (tenant: Tenant, lineage: Lineage): Tenant {
  if (lineage.fault === 'endless') throw brokenFamily(lineage)
  return lineage.ancestors.at(-1)?.tenant ?? tenant
}

export function isWithin (tenant: Tenant, { ancestors }: Lineage, ancestorId: string): boolean {
  return tenant.id === ancestorId || ancestors.some((ancestor) => ancestor.tenant.id === ancestorId)
}
