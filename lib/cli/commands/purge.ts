import type { TenantRegistry } from '../../core/registry/registry-types.js'
import { quote } from '../../shared/text.js'
import { forEachTenant, toBatchOutcome, type TenantRef } from '../batch.js'
import { CliError } from '../failure.js'
import { formatCount } from '../format.js'
import { findTenant, parseName, unknownTenantsError } from '../selection.js'
import type { Command } from '../types.js'
import { findPlacement, formatPlacement } from '../placement.js'

/**
 * Finds the tenants to purge, which must all be deleted. Lookups do not find a tenant that has already been purged, so
 * a single `id:` name is passed on unchecked, for `purge()` to accept or refuse.
 */
async function findPurgeable (tenants: TenantRegistry, names: readonly string[]): Promise<TenantRef[]> {
  const chosen = new Map<string, TenantRef>()
  for (const name of names) {
    const tenant = await findTenant(tenants, name)
    const { kind, value } = parseName(name)
    if (tenant === undefined && (kind !== 'id' || names.length > 1)) throw unknownTenantsError([name])
    if (tenant !== undefined && tenant.status !== 'deleted') {
      throw new CliError(
        'REFUSED',
        `The tenant ${quote(tenant.slug)} is ${tenant.status}. Only a deleted tenant can be purged: delete it first`
      )
    }
    chosen.set(tenant?.id ?? value, tenant ?? { id: value, slug: value })
  }
  return [...chosen.values()]
}

/** Destroys deleted tenants' data, after showing where that data is and asking for confirmation. */
export const purge: Command = {
  name: 'purge',
  args: ['TENANT...'],
  summary: "Destroy deleted tenants' data for good",
  options: ['tenants', 'concurrency', 'release-id', 'yes'],
  writes: true,
  async run (context) {
    const { tenancy, options } = context
    const chosen = await findPurgeable(tenancy.tenants, options.tenants ?? [])
    const plan = [`This destroys all data and files of ${formatCount(chosen.length, 'tenant')}, and cannot be undone:`]
    for (const { id, slug } of chosen) {
      const placement = await findPlacement(tenancy, id)
      plan.push(`  ${slug} (id ${id})${placement == null ? '' : `: ${formatPlacement(placement)}`}`)
    }
    await context.confirm(plan)
    const results = await forEachTenant(context, chosen, async (id) => {
      await tenancy.tenants.purge(id, { releaseId: options['release-id'] })
    })
    return toBatchOutcome(results)
  }
}
