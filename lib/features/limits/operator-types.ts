import type { Tenant } from '../../shared/tenant.js'
import type { DayRange } from './periods.js'
import type { LimitsStats } from './types.js'

/** It is a registered symbol, because the command line and the app may have loaded different copies of this package. */
export const kUsageOperator: unique symbol = Symbol.for('fastify-tenancy.usage')

export interface TenantUsageRow {
  readonly tenant: Tenant
  /** The counters, and what was added to each quota, in the days that were asked for. */
  readonly counts: Readonly<Record<string, number>>
  /** What has been added to each quota since the tenant was created. */
  readonly totals: Readonly<Record<string, number>>
  /** `null` if the files have not been measured. */
  readonly storageBytes: number | null
}

/** The limits plugin's private interface for the command line, as `app.tenancy[kUsageOperator]`. */
export interface UsageOperator {
  readonly store: LimitsStats['store']
  storesFiles (): boolean
  /** By the store's clock. */
  today (): number
  /** It leaves out the tenants whose usage has been purged. */
  read (tenants: readonly Tenant[], days: DayRange): Promise<TenantUsageRow[]>
  measure (id: string, evenIfKnown: boolean): Promise<{ bytes: number, before: number | null }>
}
