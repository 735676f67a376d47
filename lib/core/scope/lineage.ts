import { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'

/** The most ancestors that a tenant may have. */
export const MAX_FAMILY_DEPTH = 8

/** A tenant's ancestors, as far as they can be followed. */
export interface Lineage {
  /** The parent first. */
  readonly ancestors: ReadonlyArray<{ readonly tenant: Tenant }>
  /** Why the chain stops short of a tenant with no parent. `endless` is a cycle, or a chain past the limit. */
  readonly fault?: 'missing' | 'endless'
}

export const NO_LINEAGE: Lineage = { ancestors: [] }

export function brokenFamily ({ fault }: Lineage): TenancyError {
  const what =
    fault === 'missing'
      ? 'an ancestor that does not exist'
      : `ancestors that form a cycle, or more than ${MAX_FAMILY_DEPTH} of them`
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
