// The commands that run something as each tenant: `seed`, `run` and `cache clear`.
import { resolve } from 'node:path'
import type { Tenant, TenantStatus } from '../../shared/tenant.js'
import { forEachTenant, toBatchOutcome } from '../batch.js'
import { CliError, EXIT, toErrorOutcome } from '../failure.js'
import { formatCount } from '../format.js'
import { importExports } from '../modules.js'
import { requirePlugin } from '../plugins.js'
import { listTenants, requireTenants } from '../selection.js'
import type { Command, CommandContext } from '../types.js'

const RUNNABLE_STATUSES: readonly TenantStatus[] = ['active', 'maintenance', 'suspended']

/**
 * Selects tenants by `--tenants` or `--status`. The default is the active ones, as with `tenancy.each()`, with a
 * warning if that leaves out any that are suspended or in maintenance.
 */
async function selectTenants (
  { tenancy: { tenants }, options, warn }: CommandContext,
  byDefault: readonly TenantStatus[] = ['active']
): Promise<Tenant[]> {
  if (options.tenants !== undefined) return await requireTenants(tenants, options.tenants)
  if (options.status !== undefined) return await listTenants(tenants, options.status)
  const all = await listTenants(tenants, RUNNABLE_STATUSES)
  const chosen = all.filter(({ status }) => byDefault.includes(status))
  if (chosen.length < all.length) {
    warn(
      `Left out: ${formatCount(all.length - chosen.length, 'tenant')} suspended or in maintenance. ` +
        `To cover all, pass --status ${RUNNABLE_STATUSES.join(',')}`
    )
  }
  return chosen
}

/** Returns `undefined` for a value that JSON cannot hold. The script has already succeeded, so that is no failure. */
function toJsonValue (value: unknown): unknown {
  try {
    return JSON.parse(JSON.stringify(value, (_key, item: unknown) => typeof item === 'bigint' ? String(item) : item))
  } catch {
    return undefined
  }
}

export const seed: Command = {
  name: 'seed',
  args: [],
  summary: "Run the database plugin's seed again",
  options: ['tenants', 'status', 'concurrency'],
  async run (context) {
    requirePlugin(context.tenancy, 'database')
    const results = await forEachTenant(
      context,
      await selectTenants(context),
      async (id) => await context.tenancy.seed(id)
    )
    // If the app has no seed function, report that once, and not once per tenant.
    const lacksSeed = results.length > 0 && results.every(({ error }) => error?.code === 'FST_TENANCY_UNSUPPORTED')
    return lacksSeed ? toErrorOutcome(results[0]?.error) : toBatchOutcome(results)
  }
}

export const run: Command = {
  name: 'run',
  args: ['SCRIPT'],
  summary: "Call the script's default export with each tenant's scope",
  options: ['tenants', 'status', 'concurrency'],
  async run (context) {
    const chosen = await selectTenants(context)
    const file = resolve(context.args[0] ?? '')
    const script = (await importExports(file, 'BAD_SCRIPT')).default
    if (typeof script !== 'function') {
      throw new CliError('BAD_SCRIPT', `${file} must export a function as its default, such as async (scope) => {}`)
    }
    return toBatchOutcome(
      await forEachTenant(context, chosen, async (id) => ({
        value: toJsonValue(await context.tenancy.run(id, (scope) => script(scope)))
      }))
    )
  }
}

export const clearCache: Command = {
  name: 'cache clear',
  args: [],
  summary: "Empty tenants' caches, or the central one",
  options: ['tenants', 'central', 'concurrency'],
  async run (context) {
    const { tenancy, options, warn } = context
    requirePlugin(tenancy, 'cache')
    const chosen = options.central === true ? undefined : await selectTenants(context, RUNNABLE_STATUSES)
    if (tenancy.stats().cache.driver === 'memory') {
      warn(
        "A memory cache lives in the server's process, and this command does not reach it. " +
          'Restart the server, or call cache.clear() there'
      )
    }
    if (chosen !== undefined) {
      const clear = async (id: string): Promise<void> => await tenancy.run(id, async ({ cache }) => await cache.clear())
      return toBatchOutcome(await forEachTenant(context, chosen, clear))
    }
    await tenancy.central.cache.clear()
    return { code: EXIT.ok, json: [{ tenantId: null, slug: null, status: 'done' }], lines: ['(central)  done'] }
  }
}
