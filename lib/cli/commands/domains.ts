// The commands `domain add` and `domain remove`.
import { quote } from '../../shared/text.js'
import { CliError } from '../failure.js'
import { requireTenant } from '../selection.js'
import type { Command } from '../types.js'
import { toTenantOutcome } from './inspect.js'

export const addDomain: Command = {
  name: 'domain add',
  args: ['TENANT', 'HOST'],
  summary: 'Give a tenant a custom domain',
  options: [],
  writes: true,
  async run ({ tenancy: { tenants }, args: [name, host = ''] }) {
    const { id } = await requireTenant(tenants, name)
    return toTenantOutcome(await tenants.addDomain(id, host))
  }
}

export const removeDomain: Command = {
  name: 'domain remove',
  args: ['TENANT', 'HOST'],
  summary: 'Take a custom domain from a tenant',
  options: [],
  writes: true,
  async run ({ tenancy: { tenants }, args: [name, host = ''] }) {
    const { id, slug, domains } = await requireTenant(tenants, name)
    const tenant = await tenants.removeDomain(id, host)
    // Fail if nothing was removed. Otherwise a typo would look like success while the real domain is still served.
    if (domains.every((domain) => tenant.domains.includes(domain))) {
      throw new CliError('REFUSED', `The tenant ${quote(slug)} has no domain ${quote(host)}`)
    }
    return toTenantOutcome(tenant)
  }
}
