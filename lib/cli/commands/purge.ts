import type { TenantRegistry } from '../../core/registry/registry-types.js'
import { quote } from '../../shared/text.js'
import { forEachTenant, outcomeOf, type Subject } from '../batch.js'
import { CliError } from '../failure.js'
import { count } from '../format.js'
import { findTenant, parseName, unknownTenants } from '../selection.js'
import type { Command } from '../types.js'
import { placementOf, whereIs } from './inspect.js'

/**
 * No lookup finds a tenant that was purged before. So an `id:` that stands alone is left for `purge()` to know or
 * refuse.
 */
async function subjectsOf (tenants: TenantRegistry, names: readonly string[]): Promise<Subject[]> {
  const subjects = new Map<string, Subject>()
  for (const name of names) {
    const tenant = await findTenant(tenants, name)
    const { kind, value } = parseName(name)
    if (tenant === undefined && (kind !== 'id' || names.length > 1)) throw unknownTenants([name])
    if (tenant !== undefined && tenant.status !== 'deleted') {
      throw new CliError(
        'REFUSED',
        `The tenant ${quote(tenant.slug)} is ${tenant.status}. Only a deleted tenant can be purged: delete it first`
      )
    }
    subjects.set(tenant?.id ?? value, tenant ?? { id: value, slug: value })
  }
  return [...subjects.values()]
}

export const purge: Command = {
  name: 'purge',
  args: ['TENANT...'],
  summary: "Destroy deleted tenants' data for good",
  options: ['tenants', 'concurrency', 'release-id', 'yes'],
  writes: true,
  async run (context) {
    const { tenancy, options } = context
    const subjects = await subjectsOf(tenancy.tenants, options.tenants ?? [])
    const plan = [`This destroys all data and files of ${count(subjects.length, 'tenant')}, and cannot be undone:`]
    for (const { id, slug } of subjects) {
      const placement = await placementOf(tenancy, id)
      plan.push(`  ${slug} (id ${id})${placement == null ? '' : `: ${whereIs(placement)}`}`)
    }
    await context.confirm(plan)
    return outcomeOf(
      await forEachTenant(
        context,
        subjects,
        async (id) => await tenancy.tenants.purge(id, { releaseId: options['release-id'] })
      )
    )
  }
}
