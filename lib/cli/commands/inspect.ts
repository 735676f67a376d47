import type { Tenancy } from '../../core/tenancy.js'
import type { Placement } from '../../database/types.js'
import type { Tenant } from '../../shared/tenant.js'
import { EXIT } from '../failure.js'
import { shown, table } from '../format.js'
import { hasPlugin } from '../plugins.js'
import { listTenants, namedTenant } from '../selection.js'
import type { Command, Outcome } from '../types.js'

export function whereIs ({ isolation, server, database, schema }: Placement): string {
  const own = {
    row: `rows in the schema ${schema} of the database`,
    schema: `the schema ${schema} of the database`,
    database: 'the database'
  }[isolation]
  return `${own} ${database} on the server ${server}`
}

/** `undefined` in an app with no database plugin. */
export async function placementOf (tenancy: Tenancy, id: string): Promise<Placement | null | undefined> {
  return hasPlugin(tenancy, 'database') ? await tenancy.placement(id) : undefined
}

export function tenantOutcome (record: Tenant, placement?: Placement | null): Outcome {
  const tenant = shown(record)
  const fields = {
    ...tenant,
    domains: tenant.domains.join(', '),
    data: JSON.stringify(tenant.data),
    ...placement !== undefined && { placement: placement && whereIs(placement) }
  }
  return {
    code: EXIT.ok,
    json: { ...tenant, placement },
    lines: table(Object.entries(fields).map(([name, value]) => [name, value || '-']))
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
      json: tenants.map(shown),
      lines: rows.length === 0 ? ['No tenants'] : table([['SLUG', 'ID', 'STATUS', 'TYPE', 'DOMAINS'], ...rows])
    }
  }
}

export const show: Command = {
  name: 'show',
  args: ['TENANT'],
  summary: "Show a tenant's record, and where its rows are",
  options: [],
  async run ({ tenancy, args }) {
    const tenant = await namedTenant(tenancy.tenants, args[0])
    return tenantOutcome(tenant, await placementOf(tenancy, tenant.id))
  }
}
