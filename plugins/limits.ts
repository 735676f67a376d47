import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { getPluginApi, getTenantHandle, type Scope, type TenantLimits } from '../lib/core/plugin-api/index.js'
import { Counters } from '../lib/features/limits/counters.js'
import { toAccount, UsageGateway, usageUnavailable } from '../lib/features/limits/gateway.js'
import { LimitLookup } from '../lib/features/limits/limit-lookup.js'
import { createOperator } from '../lib/features/limits/operator.js'
import { kUsageOperator } from '../lib/features/limits/operator-types.js'
import { parseLimitsSettings } from '../lib/features/limits/settings.js'
import { StoredBytes } from '../lib/features/limits/storage/stored-bytes.js'
import { createStorageTracker } from '../lib/features/limits/storage/tracker.js'
import { openUsageStore } from '../lib/features/limits/stores/open.js'
import type { LimitsStats, TenantLimitsOptions, Usage } from '../lib/features/limits/types.js'
import { createUsage, type UsageParts } from '../lib/features/limits/usage.js'
import { badOption } from '../lib/shared/errors.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type {} from './tenancy.js'

export type { AddUsageOptions, Plan, PlanQuota, UsageCounts } from '../lib/features/limits/types.js'
export type { TenantLimitsOptions, Usage }

declare module '../lib/core/scope/types.js' {
  interface ReplaceableResources { usage: Usage }
}

declare module './tenancy.js' {
  interface TenancyStats { limits: LimitsStats }
}

const NO_LIMITS: TenantLimits = Object.freeze({})

async function fastifyTenantLimits (app: FastifyInstance, options: TenantLimitsOptions): Promise<void> {
  const kernel = getKernel(app)
  const api = getPluginApi(app)
  const { hooks, scopes, scopes: { detach } } = kernel
  const { tenancy, log } = app
  if (kUsageOperator in tenancy) throw badOption('fastify-tenancy/limits is already registered. Register it once')
  const { limits, timeout, flushInterval, readiness } = parseLimitsSettings(options)

  const store = await detach(() => openUsageStore(options, api.namespace, timeout, log))
    .catch((error: unknown) => { throw usageUnavailable(error) })
  const gateway = new UsageGateway(store, timeout, detach, log)
  const counters = new Counters(gateway, flushInterval, detach, log)
  const storedBytes = new StoredBytes(gateway, hooks.all('storageSource'), flushInterval, detach)
  const getLimits = limits === undefined ? () => NO_LIMITS : new LimitLookup(limits, scopes, timeout).get
  const parts: UsageParts = { gateway, counters, storedBytes, getLimits }
  // The first answer shows the store's clock, which decides on which day a count falls.
  await gateway.read([], { from: 0, to: 0 }).catch(async (error: unknown) => {
    await gateway.close()
    throw error
  })

  api.onClose(async () => {
    const [tenantIds] = await Promise.all([storedBytes.close(), counters.close()])
    if (tenantIds.length > 0) {
      log.error({ tenantIds }, 'files changed while the usage store was down. Run "fastify-tenancy recount" for these')
    }
    await gateway.close()
  })

  async function purge (scope: Scope): Promise<void> {
    const account = toAccount(getTenantHandle(scope))
    await gateway.purge(account)
    counters.forget(account)
  }

  // A half-made tenant may still be provisioned, so its incarnation must not be marked as purged.
  async function undo (scope: Scope): Promise<void> {
    const account = toAccount(getTenantHandle(scope))
    counters.forget(account)
    await gateway.purge({ ...account, incarnation: '' })
  }

  const tracker = createStorageTracker(parts)
  if (limits !== undefined) hooks.add('limits', getLimits)
  hooks.add('countUsage', counters.count)
  hooks.add('storageTracker', () => tracker)
  kernel.provisioners.addFirst('fastify-tenancy:usage', { undo, purge })
  kernel.resources.addReplaceable(
    'usage',
    { view: (owner) => createUsage(parts, owner) },
    { current: tenancy, central: tenancy.central }
  )
  Object.defineProperty(tenancy, kUsageOperator, { value: createOperator(kernel, parts) })
  // A restore by another process, such as the command line, cannot reach the count in this one's memory.
  if (store.kind === 'memory') {
    api.onDataReplaced((scope) => storedBytes.addMissedChange(toAccount(getTenantHandle(scope))))
  }
  api.addStats('limits', () =>
    ({ store: store.kind, unflushedTenants: counters.unflushedTenants, droppedCounts: counters.droppedCounts }))
  if (readiness) api.addReadinessCheck('usage', async () => await store.check())
}

/** Gives each tenant the limits of its plan, and counts what it uses, as `scope.usage`. */
const tenantLimits: FastifyPluginAsync<TenantLimitsOptions> = fp(
  fastifyTenantLimits,
  pluginMeta('fastify-tenancy/limits')
)

export default tenantLimits
