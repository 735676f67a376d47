// The commands that change tenants' status: `suspend`, `down`, `up`, `delete` and `restore`.
import type { TenantRegistry } from '../../core/registry/registry-types.js'
import type { Tenant } from '../../shared/tenant.js'
import { forEachTenant, toBatchOutcome } from '../batch.js'
import type { OptionName, Options } from '../options.js'
import { requireTenants } from '../selection.js'
import type { Command } from '../types.js'

type Change = (tenants: TenantRegistry, id: string, options: Options) => Promise<Tenant>

function createStatusCommand (
  name: string,
  summary: string,
  change: Change,
  options: readonly OptionName[] = []
): Command {
  return {
    name,
    args: ['TENANT...'],
    summary,
    options: ['tenants', 'concurrency', ...options],
    writes: true,
    async run (context) {
      const { tenants } = context.tenancy
      const chosen = await requireTenants(tenants, context.options.tenants)
      return toBatchOutcome(
        await forEachTenant(context, chosen, async (id) => ({ tenant: await change(tenants, id, context.options) }))
      )
    }
  }
}

export const suspend: Command = createStatusCommand(
  'suspend',
  'Answer their requests with 403',
  async (tenants, id) => await tenants.suspend(id)
)

export const down: Command = createStatusCommand(
  'down',
  'Start maintenance, and answer their requests with 503',
  async (tenants, id, options) =>
    await tenants.startMaintenance(id, {
      message: options.message,
      retryAfter: options['retry-after'],
      secret: options.secret
    }),
  ['message', 'retry-after', 'secret']
)

export const up: Command = createStatusCommand(
  'up',
  'End maintenance or a suspension',
  async (tenants, id) => await tenants.activate(id)
)

export const remove: Command = createStatusCommand(
  'delete',
  'Stop serving them, and keep their data',
  async (tenants, id) => await tenants.delete(id)
)

export const restore: Command = createStatusCommand(
  'restore',
  'Undo delete',
  async (tenants, id) => await tenants.restore(id)
)
