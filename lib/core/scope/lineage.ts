import { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'

/** The most ancestors that a tenant may have. */
export const MAX_FAMILY_DEPTH = 8

/** A tenant's ancestors, as far as they can be followed. */
export interface Lineage {
  /** The parent comes first. */
  readonly ancestors: ReadonlyArray<{ readonly tenant: Tenant }>
  /**
   * Set if the chain does not reach a tenant with no parent. `endless` means a cycle, or a chain longer than the limit.
   */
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

/** The topmost ancestor. If an ancestor is missing, the last one that was found counts as the root. */
export function findFamilyRoot (tenant: Tenant, lineage: Lineage): Tenant {
  if (lineage.fault === 'endless') throw brokenFamily(lineage)
  return lineage.ancestors.at(-1)?.tenant ?? tenant
}

export function isWithin (tenant: Tenant, { ancestors }: Lineage, ancestorId: string): boolean {
  return tenant.id === ancestorId || ancestors.some((ancestor) => ancestor.tenant.id === ancestorId)
}
