import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import type { Redis } from 'ioredis'
import { getPluginApi } from '../lib/core/plugin-api/index.js'
import { Connection } from '../lib/features/redis/connection.js'
import { redisProvisioner } from '../lib/features/redis/provisioner.js'
import type { Backend } from '../lib/features/redis/pub-sub.js'
import { SubscriptionManager } from '../lib/features/redis/subscription-manager.js'
import type { TenantRedis } from '../lib/features/redis/types.js'
import { createRedisView, defineCommands } from '../lib/features/redis/view.js'
import { isObject, MAX_DELAY, option, REGISTER_OPTIONS } from '../lib/shared/checks.js'
import { TenancyError } from '../lib/shared/errors.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import { checkClient, DEFAULT_TIMEOUT, RedisLink } from '../lib/shared/redis/link.js'
import { WriteMonitor } from '../lib/shared/redis/write-monitor.js'
import type {} from './tenancy.js'

export type { RedisListeners, TenantRedis } from '../lib/features/redis/types.js'

export interface TenantRedisOptions {
  /** The ioredis client that all tenants share. It is never reconfigured or closed. */
  client: Redis
  /** More clients, each reached as `scope.redis.connection(name)`. */
  connections?: Record<string, Redis>
  /**
   * Allows EVAL and the other script commands. Only the keys that a script declares are prefixed. `false` by default.
   */
  allowScripts?: boolean
  /** Milliseconds until a call fails with `REDIS_UNAVAILABLE`. 2,000 by default. */
  timeout?: number
  /**
   * Makes `app.tenancy.readiness()` check that each client can write, as `checks.redis` and `checks['redis:NAME']`.
   * `false` by default.
   */
  readiness?: boolean
}

declare module './tenancy.js' {
  interface TenantResources { redis: TenantRedis }
  interface CentralResources { redis: TenantRedis }
}

async function fastifyTenantRedis (app: FastifyInstance, options: TenantRedisOptions): Promise<void> {
  const api = getPluginApi(app)
  option.keys('The options object of the Redis plugin', options, [
    'client', 'connections', 'allowScripts', 'timeout', 'readiness', ...REGISTER_OPTIONS
  ])
  const allowScripts = option.oneOf('allowScripts', options.allowScripts ?? false, [true, false])
  const timeout = option.integer('timeout', options.timeout ?? DEFAULT_TIMEOUT, 1, MAX_DELAY)
  const readiness = option.boolean('readiness', options.readiness ?? false)
  const { connections = {} } = options
  // The value is not shown, since it could be a URL with a password.
  if (!isObject(connections)) {
    throw new TenancyError('BAD_OPTION', 'connections must be an object of ioredis clients by name')
  }

  let isReady = false
  app.addHook('onReady', async () => { isReady = true })
  const isBooting = (): boolean => !isReady && api.currentScope() === null

  const backends = new Map<Redis, Backend>()
  async function getBackend (name: string, given: unknown, mayBeReplica: boolean): Promise<Backend> {
    const client = checkClient(name, given)
    const known = backends.get(client)
    if (known !== undefined) return known
    const link = new RedisLink(client, timeout)
    await link.check(name)
    if (client.options.autoResendUnfulfilledCommands !== false) {
      app.log.warn(
        `${name} sends a command again when its answer is lost, so INCR or LPOP can run twice. ` +
          'Create it with autoResendUnfulfilledCommands: false'
      )
    }
    defineCommands(client.getBuiltinCommands())
    const monitor = new WriteMonitor(link, `tenancy:v1:${api.namespace}:redis:`, app.log)
    api.onClose(() => monitor.stop())
    if (mayBeReplica) await monitor.startUnlessReplica()
    else monitor.start()
    const subscriptions = new SubscriptionManager({ monitor, timeout, log: app.log, api })
    const connection = new Connection(link, api.namespace, allowScripts)
    const backend = { connection, monitor, subscriptions, isBooting }
    backends.set(client, backend)
    return backend
  }

  const main = await getBackend('client', options.client, false)
  const parts = { tenancy: app.tenancy, named: new Map<string, Backend>() }
  for (const [name, client] of Object.entries(connections)) {
    parts.named.set(name, await getBackend(`connections.${name}`, client, true))
  }

  app.tenancy.addResource('redis', { view: (owner) => createRedisView(parts, main, owner) })
  app.tenancy.addProvisioner('redis', redisProvisioner([...backends.values()].map(({ connection }) => connection)))
  for (const { subscriptions } of backends.values()) {
    app.tenancy.on('purged', () => subscriptions.dropRevoked(), { remote: true })
    app.tenancy.on('provisionFailed', () => subscriptions.dropRevoked())
    api.onClose(() => subscriptions.close())
  }
  if (!readiness) return
  api.addReadinessCheck('redis', async () => await main.monitor.check())
  for (const [name, { monitor }] of parts.named) {
    api.addReadinessCheck(`redis:${name}`, async () => await monitor.check())
  }
}

/** Gives each tenant, and the central site, keys and channels of its own on a shared Redis, as `scope.redis`. */
const tenantRedis: FastifyPluginAsync<TenantRedisOptions> = fp(fastifyTenantRedis, pluginMeta('fastify-tenancy/redis'))

export default tenantRedis
