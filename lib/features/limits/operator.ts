// What the command line does with usage: it reads many tenants at once, and measures their files again.
import type { Kernel } from '../../core/kernel.js'
import { getIncarnation } from '../../core/registry/record.js'
import type { Scope } from '../../core/scope/types.js'
import { tenantNotFound } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import type { UsageOperator } from './operator-types.js'
import { toDay } from './periods.js'
import { toUsageObject, type UsageParts } from './usage.js'

/** How many tenants one call of the store reads. */
const PAGE = 50

export function createOperator (kernel: Kernel, { gateway, counters, storedBytes }: UsageParts): UsageOperator {
  /** Unlike `run()`, this also enters a deleted tenant, whose files remain until its purge. */
  async function runAs<T> (id: string, work: (scope: Scope) => Promise<T>): Promise<T> {
    const entry = await kernel.lookups.fresh(id)
    if (entry === null) throw tenantNotFound()
    return await kernel.scopes.run(entry.handle, work)
  }

  return {
    store: gateway.store.kind,
    storesFiles: () => storedBytes.hasSources,
    today: () => toDay(gateway.now()),

    async read (tenants, days) {
      await counters.flush()
      const rows = []
      for (let from = 0; from < tenants.length; from += PAGE) {
        const page = tenants.slice(from, from + PAGE)
        const accounts = page.map((tenant) => ({ id: tenant.id, incarnation: getIncarnation(tenant) ?? '' }))
        for (const [index, usage] of (await gateway.read(accounts, days)).accounts.entries()) {
          if (usage === null) continue
          rows.push({
            tenant: page[index] as Tenant,
            counts: toUsageObject(usage.counts),
            totals: Object.fromEntries([...usage.quotas].map(([name, { total }]) => [name, total] as const).sort()),
            storageBytes: usage.storedBytes
          })
        }
      }
      return rows
    },

    measure: async (id, evenIfKnown) => await runAs(id, async (scope) => {
      await storedBytes.check(scope)
      return await storedBytes.measure(scope, evenIfKnown)
    })
  }
}
