import { EXIT } from '../failure.js'
import { table } from '../format.js'
import { namedTenant } from '../selection.js'
import type { Command } from '../types.js'

export const routes: Command = {
  name: 'routes',
  args: [],
  summary: 'List the routes, or those that one tenant is served',
  options: ['tenant'],
  async run ({ tenancy, options, routesOf }) {
    const tenant = options.tenant === undefined ? undefined : await namedTenant(tenancy.tenants, options.tenant)
    const listing = await routesOf(tenant)
    const rows = listing.routes.map(({ method, url, mode, site, name }) => [
      method,
      url,
      mode === false ? 'any host' : mode,
      site ?? '-',
      name ?? '-'
    ])
    const lines = rows.length === 0 ? ['No routes'] : table([['METHOD', 'URL', 'MODE', 'SITE', 'NAME'], ...rows])
    return {
      code: EXIT.ok,
      json: listing,
      lines: listing.sites.length === 0 ? lines : [`Sites: ${listing.sites.join(', then ')}`, '', ...lines]
    }
  }
}
