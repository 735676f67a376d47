// The `domain` commands. All but `add` and `remove` need the domains plugin.
import type { Tenancy } from '../../core/tenancy.js'
import { kDomains, type CustomDomain, type Domains } from '../../features/domains/types.js'
import { quote } from '../../shared/text.js'
import { CliError, EXIT } from '../failure.js'
import { formatTable, formatTotals } from '../format.js'
import { requireTenant } from '../selection.js'
import type { Command } from '../types.js'
import { toTenantOutcome } from './inspect.js'

const findDomains = (tenancy: Tenancy): Domains | undefined => Reflect.get(tenancy, kDomains)

function requireDomains (tenancy: Tenancy): Domains {
  const domains = findDomains(tenancy)
  if (domains !== undefined) return domains
  throw new CliError('PLUGIN_MISSING', 'This needs the domains plugin. Register fastify-tenancy/domains in the app')
}

/** The records are shown only while the customer has something to change. */
function formatDomain ({ host, status, reason, warning, pointsHere, expiresAt, records }: CustomDomain): string[] {
  const problem = reason ?? warning
  const needsRecords = status === 'pending' || pointsHere === false
  const details = [
    ...problem === null ? [] : [problem],
    ...needsRecords ? formatTable(records.map(({ type, name, value }) => [type, name, value])) : []
  ]
  return [`${host}  ${status}${expiresAt === null ? '' : ` until ${expiresAt}`}`, ...details.map((line) => `  ${line}`)]
}

export const addDomain: Command = {
  name: 'domain add',
  args: ['TENANT', 'HOST'],
  summary: 'Give a tenant a custom domain, without a check of DNS',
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
  summary: 'Take a custom domain from a tenant, or cancel a pending one',
  options: [],
  writes: true,
  async run ({ tenancy, tenancy: { tenants }, args: [name, host = ''] }) {
    const { id, slug, domains } = await requireTenant(tenants, name)
    const isRemoved = await findDomains(tenancy)?.remove(id, host)
    const tenant = await tenants.removeDomain(id, host)
    // Fail if nothing was removed. Otherwise a typo would look like success while the real domain is still served.
    if (isRemoved !== true && domains.every((domain) => tenant.domains.includes(domain))) {
      throw new CliError('REFUSED', `The tenant ${quote(slug)} has no domain ${quote(host)}`)
    }
    return toTenantOutcome(tenant)
  }
}

export const requestDomain: Command = {
  name: 'domain request',
  args: ['TENANT', 'HOST'],
  summary: 'Make a domain pending, and show the DNS records that it needs',
  options: [],
  writes: true,
  async run ({ tenancy, args: [name, host = ''] }) {
    const domain = await requireDomains(tenancy).request((await requireTenant(tenancy.tenants, name)).id, host)
    return { code: EXIT.ok, json: domain, lines: formatDomain(domain) }
  }
}

export const verifyDomain: Command = {
  name: 'domain verify',
  args: ['TENANT', 'HOST'],
  summary: "Check a domain's DNS records now, and add the domain if they are right",
  options: [],
  writes: true,
  async run ({ tenancy, args: [name, host = ''] }) {
    const domain = await requireDomains(tenancy).verify((await requireTenant(tenancy.tenants, name)).id, host)
    return { code: domain.status === 'verified' ? EXIT.ok : EXIT.failed, json: domain, lines: formatDomain(domain) }
  }
}

export const listDomains: Command = {
  name: 'domain list',
  args: ['TENANT'],
  summary: "List a tenant's verified and pending domains",
  options: [],
  async run ({ tenancy, args: [name] }) {
    const domains = await requireDomains(tenancy).list((await requireTenant(tenancy.tenants, name)).id)
    const lines = domains.length === 0 ? ['No domains'] : domains.flatMap(formatDomain)
    return { code: EXIT.ok, json: domains, lines }
  }
}

export const recheckDomains: Command = {
  name: 'domain recheck',
  args: [],
  summary: "Check every tenant's domains that are due",
  options: [],
  writes: true,
  async run ({ tenancy, signal }) {
    const results = await requireDomains(tenancy).recheck({ signal })
    const rows = results.map(({ tenantId, host, status, problem }) => [tenantId, host, status, problem ?? ''])
    const lines = results.length === 0 ? ['No domain is due'] : [...formatTable(rows), formatTotals(results)]
    return { code: EXIT.ok, json: results, lines }
  }
}
