import { resolve } from 'node:path'
import type { Tenant, TenantStatus } from '../../shared/tenant.js'
import { forEachTenant, outcomeOf } from '../batch.js'
import { CliError, EXIT, failed } from '../failure.js'
import { count } from '../format.js'
import { exportsOf } from '../modules.js'
import { requirePlugin } from '../plugins.js'
import { listTenants, namedTenants } from '../selection.js'
import type { Command, Context } from '../types.js'

const ENTERABLE: readonly TenantStatus[] = ['active', 'maintenance', 'suspended']

/** The active ones by default, as with `each`, but never silently fewer than an operator may expect. */
async function chosenTenants (
  { tenancy: { tenants }, options, warn }: Context,
  byDefault: readonly TenantStatus[] = ['active']
): Promise<Tenant[]> {
  if (options.tenants !== undefined) return await namedTenants(tenants, options.tenants)
  if (options.status !== undefined) return await listTenants(tenants, options.status)
  const all = await listTenants(tenants, ENTERABLE)
  const chosen = all.filter(({ status }) => byDefault.includes(status))
  if (chosen.length < all.length) {
    warn(
      `Left out: ${count(all.length - chosen.length, 'tenant')} suspended or in maintenance. ` +
        `To cover all, pass --status ${ENTERABLE.join(',')}`
    )
  }
  return chosen
}

/** The script has done its work by now, so a value that JSON cannot hold is no failure of it. */
function plain (value: unknown): unknown {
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
      await chosenTenants(context),
      async (id) => await context.tenancy.seed(id)
    )
    // An app with no seed is told so once, and not once per tenant.
    const lacksSeed = results.length > 0 && results.every(({ error }) => error?.code === 'FST_TENANCY_UNSUPPORTED')
    return lacksSeed ? failed(results[0]?.error) : outcomeOf(results)
  }
}

export const run: Command = {
  name: 'run',
  args: ['SCRIPT'],
  summary: "Call the script's default export with each tenant's scope",
  options: ['tenants', 'status', 'concurrency'],
  async run (context) {
    const chosen = await chosenTenants(context)
    const file = resolve(context.args[0] ?? '')
    const script = (await exportsOf(file, 'BAD_SCRIPT')).default
    if (typeof script !== 'function') {
      throw new CliError('BAD_SCRIPT', `${file} must export a function as its default, such as async (scope) => {}`)
    }
    return outcomeOf(
      await forEachTenant(context, chosen, async (id) => ({
        value: plain(await context.tenancy.run(id, (scope) => script(scope)))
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
    const chosen = options.central === true ? undefined : await chosenTenants(context, ENTERABLE)
    if (tenancy.stats().cache.driver === 'memory') {
      warn(
        "A memory cache lives in the server's process, and this command does not reach it. " +
          'Restart the server, or call cache.clear() there'
      )
    }
    if (chosen !== undefined) {
      return outcomeOf(
        await forEachTenant(
          context,
          chosen,
          async (id) => await tenancy.run(id, async ({ cache }) => await cache.clear())
        )
      )
    }
    await tenancy.central.cache.clear()
    return { code: EXIT.ok, json: [{ tenantId: null, slug: null, status: 'done' }], lines: ['(central)  done'] }
  }
}
