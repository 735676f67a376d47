// The commands `list` and `show`, and the output for one tenant that other commands share.
import type { Placement } from '../../database/types.js'
import type { Tenant } from '../../shared/tenant.js'
import { EXIT } from '../failure.js'
import { formatTable } from '../format.js'
import { findPlacement, formatPlacement } from '../placement.js'
import { maskSecrets } from '../secrets/data.js'
import { listTenants, requireTenant } from '../selection.js'
import type { Command, Outcome } from '../types.js'

export function toTenantOutcome (record: Tenant, placement?: Placement | null): Outcome {
  const tenant = maskSecrets(record)
  const fields = {
    ...tenant,
    domains: tenant.domains.join(', '),
    data: JSON.stringify(tenant.data),
    ...placement !== undefined && { placement: placement && formatPlacement(placement) }
  }
  return {
    code: EXIT.ok,
    json: { ...tenant, placement },
    lines: formatTable(Object.entries(fields).map(([name, value]) => [name, value || '-']))
  }
}

export const list: Command = {
  name: 'list',
  args: [],
  summary: 'List the tenants',
  options: ['status'],
  async run ({ tenancy, options }) {
    const tenants = await listTenants(tenancy.tenants, options.status)
    const rows = tenants.map(({ slug, id, status, type, domains }) => [
      slug,
      id,
      status,
      type ?? '-',
      domains.join(', ') || '-'
    ])
    return {
      code: EXIT.ok,
      json: tenants.map(maskSecrets),
      lines: rows.length === 0 ? ['No tenants'] : formatTable([['SLUG', 'ID', 'STATUS', 'TYPE', 'DOMAINS'], ...rows])
    }
  }
}

export const show: Command = {
  name: 'show',
  args: ['TENANT'],
  summary: "Show a tenant's record, and where its rows are",
  options: [],
  async run ({ tenancy, args }) {
    const tenant = await requireTenant(tenancy.tenants, args[0])
    return toTenantOutcome(tenant, await findPlacement(tenancy, tenant.id))
  }
}
