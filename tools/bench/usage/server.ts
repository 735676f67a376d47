// Serves two equal apps from one process, of which one has the limits plugin.
import { executionAsyncResource } from 'node:async_hooks'
import type { AddressInfo } from 'node:net'
import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantLimits, { type Plan, type TenantLimitsOptions } from 'fastify-tenancy/limits'
import { Redis } from 'ioredis'
import { kUsageOperator, type UsageOperator } from '../../../lib/features/limits/operator-types.js'
import { CENTRAL_DOMAIN, idOf, slugOf, TENANTS } from '../http/tenants.js'
import { serve } from '../server-process.js'

export interface Reading {
  /** The processor time that the process has used. */
  readonly seconds: number
  /** The port of the app that never has the plugin. */
  readonly plainPort: number
}

const PLAN: Plan = { connections: 4, storageBytes: 1e9, quotas: { emails: { max: 1000, per: 'month' } } }

const [store = '', url = ''] = process.argv.slice(2)
const STORES: Record<string, () => TenantLimitsOptions> = {
  memory: () => ({}),
  postgres: () => ({ url }),
  redis: () => ({ redis: new Redis(url, { lazyConnect: true }) })
}

// On Node 20, a full collection that finds no tick pending leaves process.nextTick three times as slow for good.
process.nextTick(() => Object.assign(globalThis, { firstTick: executionAsyncResource() }))

const [plain, counted] = [Fastify(), Fastify()] as [FastifyInstance, FastifyInstance]
for (const app of [plain, counted]) {
  await app.register(tenancy, { centralDomains: [CENTRAL_DOMAIN], lookupCache: { ttl: 600_000 } })
  app.get('/', async (request) => ({ id: request.tenancy.tenant.id }))
}
// The benchmark asks for each flush, so that it can charge the time to the right app.
await counted.register(tenantLimits, { ...STORES[store]?.(), limits: () => PLAN, flushInterval: 3_600_000 })
for (let index = 0; index < TENANTS; index++) {
  for (const app of [plain, counted]) await app.tenancy.tenants.create({ id: idOf(index), slug: slugOf(index) })
}

counted.get('/flush', { config: { tenancy: false } }, async () => {
  const operator: UsageOperator = Reflect.get(counted.tenancy, kUsageOperator)
  return await operator.read([], { from: 0, to: 0 })
})
counted.get('/total', { config: { tenancy: false } }, async () => {
  const results = await counted.tenancy.each(async ({ usage }) => (await usage.get()).requests)
  return results.reduce((sum, { value }) => sum + value, 0)
})

await plain.listen({ host: '127.0.0.1', port: 0 })
await serve(counted, (): Reading => {
  const { user, system } = process.cpuUsage()
  return { seconds: (user + system) / 1e6, plainPort: (plain.server.address() as AddressInfo).port }
})
