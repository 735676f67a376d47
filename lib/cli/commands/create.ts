import type { ProvisionInput } from '../../core/registry/registry-types.js'
import { forEachTenant, outcomeOf } from '../batch.js'
import { usage } from '../failure.js'
import { ledgerOf } from '../options.js'
import { requirePlugin } from '../plugins.js'
import { listTenants, namedTenant, namedTenants } from '../selection.js'
import type { Command, Context } from '../types.js'
import { placementOf, tenantOutcome } from './inspect.js'

const PLACEMENT = ['isolation', 'server', 'name', 'adopt', 'baseline', 'through', 'from-ledger', 'ledger'] as const

/** Empty unless an option asks for something, so that `provision` keeps what `create` was given. */
function provisionInput ({ tenancy, options }: Context): ProvisionInput {
  if (PLACEMENT.every((key) => options[key] === undefined)) return {}
  requirePlugin(tenancy, 'database')
  const { isolation, server, name, adopt, baseline, through } = options
  const ledger = ledgerOf(options)
  return {
    database: { isolation, server, name, adopt, baseline: ledger === undefined ? through ?? baseline : { ledger } }
  }
}

export const create: Command = {
  name: 'create',
  args: ['SLUG'],
  summary: 'Create a tenant, and provision it',
  options: ['id', 'domain', 'type', 'parent', 'sharing', 'data', 'no-provision', ...PLACEMENT],
  writes: true,
  async run (context) {
    const { tenancy, args: [slug], options } = context
    const { id, domain: domains, type, sharing, data } = options
    const parentId = options.parent === undefined ? undefined : (await namedTenant(tenancy.tenants, options.parent)).id
    const input = { slug, id, domains, type, parentId, sharing, data, ...provisionInput(context) }
    const tenant = await tenancy.tenants.create(input, { provision: options['no-provision'] !== true })
    return tenantOutcome(tenant, await placementOf(tenancy, tenant.id))
  }
}

export const provision: Command = {
  name: 'provision',
  args: ['TENANT...'],
  summary: 'Finish an interrupted creation, or enrol tenants in a newer plugin',
  options: ['tenants', 'all', 'concurrency', ...PLACEMENT],
  writes: true,
  async run (context) {
    const { tenancy: { tenants }, options } = context
    const input = provisionInput(context)
    const chosen = options.all === true
      ? await listTenants(tenants, ['provisioning', 'active', 'maintenance', 'suspended'])
      : await namedTenants(tenants, options.tenants)
    if (options.name !== undefined && chosen.length > 1) {
      throw usage('--name is the database or schema of one tenant. Name only that one')
    }
    return outcomeOf(
      await forEachTenant(context, chosen, async (id) => ({ tenant: await tenants.provision(id, input) }))
    )
  }
}
