import { quote } from '../../shared/text.js'
import { CliError } from '../failure.js'
import { namedTenant } from '../selection.js'
import type { Command } from '../types.js'
import { tenantOutcome } from './inspect.js'

export const addDomain: Command = {
  name: 'domain add',
  args: ['TENANT', 'HOST'],
  summary: 'Give a tenant a custom domain',
  options: [],
  writes: true,
  async run ({ tenancy: { tenants }, args: [name, host = ''] }) {
    const { id } = await namedTenant(tenants, name)
    return tenantOutcome(await tenants.addDomain(id, host))
  }
}

export const removeDomain: Command = {
  name: 'domain remove',
  args: ['TENANT', 'HOST'],
  summary: 'Take a custom domain from a tenant',
  options: [],
  writes: true,
  async run ({ tenancy: { tenants }, args: [name, host = ''] }) {
    const { id, slug, domains } = await namedTenant(tenants, name)
    const tenant = await tenants.removeDomain(id, host)
    // A typo must not pass for success, while the domain that was meant goes on being served.
    if (domains.every((domain) => tenant.domains.includes(domain))) {
      throw new CliError('REFUSED', `The tenant ${quote(slug)} has no domain ${quote(host)}`)
    }
    return tenantOutcome(tenant)
  }
}
