// The commands `create` and `provision`.
import type { CreateTenantInput, ProvisionInput } from '../../core/registry/registry-types.js'
import { forEachTenant, toBatchOutcome, type WorkOutput } from '../batch.js'
import { toFailure, usageError } from '../failure.js'
import { parseLedgerOptions } from '../options.js'
import { findPlacement, isElsewhere } from '../placement.js'
import { requirePlugin } from '../plugins.js'
import { listTenants, requireTenant, requireTenants } from '../selection.js'
import type { Command, CommandContext } from '../types.js'
import { toTenantOutcome } from './inspect.js'

const PLACEMENT = ['isolation', 'server', 'name', 'adopt', 'baseline', 'through', 'from-ledger', 'ledger'] as const

/** Returns `{}` if no placement option is given, so that `provision` reuses the placement that `create` asked for. */
function buildProvisionInput ({ tenancy, options }: CommandContext): ProvisionInput {
  if (PLACEMENT.every((key) => options[key] === undefined)) return {}
  requirePlugin(tenancy, 'database')
  const { isolation, server, name, adopt, baseline, through } = options
  const ledger = parseLedgerOptions(options)
  return {
    database: { isolation, server, name, adopt, baseline: ledger === undefined ? through ?? baseline : { ledger } }
  }
}

export async function buildCreateInput (context: CommandContext, slug: string | undefined): Promise<CreateTenantInput> {
  const { tenancy, options } = context
  const { id, domain: domains, type, sharing, data } = options
  const parent = options.parent === undefined ? undefined : await requireTenant(tenancy.tenants, options.parent)
  return { slug, id, domains, type, parentId: parent?.id, sharing, data, ...buildProvisionInput(context) }
}

export const create: Command = {
  name: 'create',
  args: ['SLUG'],
  summary: 'Create a tenant, and provision it',
  options: ['id', 'domain', 'type', 'parent', 'sharing', 'data', 'no-provision', ...PLACEMENT],
  writes: true,
  async run (context) {
    const { tenancy, args: [slug], options } = context
    const input = await buildCreateInput(context, slug)
    const tenant = await tenancy.tenants.create(input, { provision: options['no-provision'] !== true })
    return toTenantOutcome(tenant, await findPlacement(tenancy, tenant.id))
  }
}

/** With `--all`, the placement options are for tenants that have no placement. The other plugins still get the rest. */
async function provisionTenant (
  { tenancy, options }: CommandContext,
  id: string,
  input: ProvisionInput
): Promise<WorkOutput> {
  try {
    return { tenant: await tenancy.tenants.provision(id, input) }
  } catch (error) {
    const isConflict = toFailure(error).code === 'FST_TENANCY_CONFLICT'
    const placement = options.all === true && isConflict && await findPlacement(tenancy, id)
    if (!placement || !isElsewhere(placement, input.database ?? {})) throw error
    return { tenant: await tenancy.tenants.provision(id), placement }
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
    const input = buildProvisionInput(context)
    const chosen = options.all === true
      ? await listTenants(tenants, ['provisioning', 'active', 'maintenance', 'suspended'])
      : await requireTenants(tenants, options.tenants)
    if (options.name !== undefined && chosen.length > 1) {
      throw usageError('--name is the database or schema of one tenant. Name only that one')
    }
    return toBatchOutcome(await forEachTenant(context, chosen, async (id) => await provisionTenant(context, id, input)))
  }
}
