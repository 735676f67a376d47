import { EXIT } from '../failure.js'
import { formatTable } from '../format.js'
import { requireTenant } from '../selection.js'
import type { Command } from '../types.js'

/** Prints the app's routes, each with its tenancy mode, site and name. */
export const routes: Command = {
  name: 'routes',
  args: [],
  summary: 'List the routes, or those that one tenant is served',
  options: ['tenant'],
  async run ({ tenancy, options, listRoutes }) {
    const tenant = options.tenant === undefined ? undefined : await requireTenant(tenancy.tenants, options.tenant)
    const listing = await listRoutes(tenant)
    const rows = listing.routes.map(({ method, url, mode, site, name, allowStatuses = [] }) => [
      method,
      url,
      mode === false ? 'any host' : [mode, ...allowStatuses].join(' +'),
      site ?? '-',
      name ?? '-'
    ])
    const lines = rows.length === 0 ? ['No routes'] : formatTable([['METHOD', 'URL', 'MODE', 'SITE', 'NAME'], ...rows])
    return {
      code: EXIT.ok,
      json: listing,
      lines: listing.sites.length === 0 ? lines : [`Sites: ${listing.sites.join(', then ')}`, '', ...lines]
    }
  }
}
