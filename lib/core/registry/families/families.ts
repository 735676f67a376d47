import { TenancyError, tenantNotFound } from '../../../shared/errors.js'
import type { Tenant } from '../../../shared/tenant.js'
import { brokenFamily, type Lineage } from '../../scope/lineage.js'
import type { Lookups } from '../lookups.js'
import { traceLineage, type FindById } from './trace-lineage.js'

/** Finds a tenant's ancestors, and decides whether their status lets the tenant be served. */
export class Families {
  readonly #find: FindById
  #isStrict: boolean | undefined

  constructor (lookups: Lookups, isStrict: boolean | undefined) {
    this.#find = (value) => lookups.find({ by: 'id', value })
    this.#isStrict = isStrict
  }

  get isStrict (): boolean {
    return this.#isStrict === true
  }

  /** Turns strict families on, unless the app has set `strictFamilies: false`. */
  beStrictByDefault (): void {
    this.#isStrict ??= true
  }

  readonly findLineage = (tenant: Tenant): Lineage | Promise<Lineage> => traceLineage(tenant, this.#find)

  /** The error that a request or a job gets because of the tenant's ancestors, if there is one. */
  findRefusal (tenant: Tenant, lineage: Lineage): TenancyError | undefined {
    if (tenant.parentId === null || !this.isStrict) return undefined
    if (lineage.fault !== undefined) return brokenFamily(lineage)
    const statuses = lineage.ancestors.map((ancestor) => ancestor.tenant.status)
    if (statuses.includes('deleted')) return tenantNotFound()
    return statuses.includes('suspended')
      ? new TenancyError('SUSPENDED', 'This tenant belongs to one that is suspended', { tenant })
      : undefined
  }

  assertAncestorsAllow (tenant: Tenant, lineage: Lineage): void {
    const refusal = this.findRefusal(tenant, lineage)
    if (refusal !== undefined) throw refusal
  }
}
