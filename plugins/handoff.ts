import type { FastifyInstance, FastifyPluginAsync, FastifyRequest, HTTPMethods } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { refuse } from '../lib/core/http/guards/guards.js'
import { isAnsweredBy } from '../lib/core/http/routes/failures.js'
import type { Kernel } from '../lib/core/kernel.js'
import { getPluginApi } from '../lib/core/plugin-api/index.js'
import { getState } from '../lib/core/scope/state.js'
import { getToken, hideToken, wrapLoggerFactory } from '../lib/features/handoff/token-redaction.js'
import {
  createKeyValueStorage,
  createRecordStorage,
  createRedisHandoffStore,
  type TokenStorage
} from '../lib/features/handoff/token-storage.js'
import { Tokens } from '../lib/features/handoff/tokens.js'
import type { HandoffInput, TenantHandoffOptions } from '../lib/features/handoff/types.js'
import { isObject, isPlainPath, option, REGISTER_OPTIONS } from '../lib/shared/checks.js'
import { TenancyError, tenantNotFound } from '../lib/shared/errors.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import { checkClient, RedisLink } from '../lib/shared/redis/link.js'
import { WriteMonitor } from '../lib/shared/redis/write-monitor.js'
import type { Tenant, TenantId, TenantKey } from '../lib/shared/tenant.js'
import { decodeId } from '../lib/shared/url-ids.js'
import type {} from './tenancy.js'

export type { Handoff, HandoffInput, HandoffStore, TenantHandoffOptions } from '../lib/features/handoff/types.js'

declare module './tenancy.js' {
  interface Tenancy {
    /**
     * Returns a short-lived, single-use URL that logs the user in at the tenant. Redirect to it, and do not store or
     * show it.
     */
    handoff (tenant: Tenant | TenantId, input: HandoffInput): Promise<string>
  }
}

/** Chooses where tokens are kept: in Redis, in the app's own store, or by default in the tenant's record. */
async function createTokenStorage (
  app: FastifyInstance,
  { settings, namespace, writer }: Kernel,
  { redis, store }: TenantHandoffOptions
): Promise<TokenStorage> {
  if (redis !== undefined && store !== undefined) {
    throw new TenancyError('BAD_OPTION', 'The handoff plugin has both redis and store. Remove one')
  }
  if (redis !== undefined) {
    const name = 'The option redis of the handoff plugin'
    const link = new RedisLink(checkClient(name, redis))
    await link.check(name)
    const monitor = new WriteMonitor(link, `tenancy:v1:${namespace}:handoff:`, app.log)
    monitor.start()
    app.addHook('onClose', async () => monitor.stop())
    return createKeyValueStorage(createRedisHandoffStore(link), namespace)
  }
  if (store !== undefined) {
    for (const method of ['put', 'take'] as const) {
      option.function(`store.${method} of the handoff plugin`, Object(store)[method])
    }
    return createKeyValueStorage(store, namespace)
  }
  if (settings.store.update === undefined) {
    throw new TenancyError(
      'BAD_OPTION',
      'The tenant store is read-only, so it cannot keep tokens. Give the handoff plugin redis or store'
    )
  }
  return createRecordStorage(writer)
}

/** Identifies the tenant of the handoff route, from `?tenant=`. */
function identify (request: FastifyRequest): TenantKey {
  hideToken(request)
  const id = decodeId(isObject(request.query) && typeof request.query.tenant === 'string' ? request.query.tenant : '')
  if (id === undefined) throw tenantNotFound()
  return { by: 'id', value: id }
}

async function fastifyTenantHandoff (app: FastifyInstance, options: TenantHandoffOptions): Promise<void> {
  const kernel = getKernel(app)
  const keys = ['onLogin', 'ttl', 'path', 'redis', 'store', ...REGISTER_OPTIONS]
  option.keys('The options object of the handoff plugin', options, keys)
  option.function('onLogin of the handoff plugin', options.onLogin)
  const { path = '/_tenancy/handoff' } = options
  if (!isPlainPath(path)) {
    throw option.error('path of the handoff plugin', 'a plain path such as "/login/handoff"', path)
  }
  const ttl = option.integer('ttl of the handoff plugin', options.ttl ?? 30_000, 1, 600_000)
  const storage = await createTokenStorage(app, kernel, options)
  const tokens = new Tokens(kernel, storage, app.prefix.replace(/\/$/, '') + path, ttl)
  const api = getPluginApi(app)
  api.addMember('handoff', async (tenant, input) => await tokens.issue(tenant, input))

  app.route({
    // Take every method. Fastify would log any other as a 404, with the token in the URL.
    method: app.supportedMethods as HTTPMethods[],
    url: path,
    config: { tenancy: api.routes.config({ identify }) },
    childLoggerFactory: wrapLoggerFactory(app.childLoggerFactory),
    async handler (request, reply) {
      reply.headers({ 'cache-control': 'no-store', 'referrer-policy': 'no-referrer' })
      // Link checkers send HEAD, and must not use the token up.
      if (request.method !== 'GET') {
        return await reply.code(request.method === 'HEAD' ? 204 : 405).header('allow', 'GET, HEAD').send()
      }
      const handoff = await tokens.accept(getState(request.tenancy), getToken(request.raw))
      if (handoff === null) {
        const message = 'This login link has been used, has expired or is not for this site. Log in again'
        await refuse(new TenancyError('HANDOFF_REFUSED', message), 'login', request, reply)
        return await reply
      }
      const { tenant, userId, impersonatorId } = handoff
      kernel.events.emit('handoff', { tenant, userId, impersonatorId, request })
      // `onLogin` may return the reply, as `reply.setCookie()` does. A reply is a thenable that resolves once it is
      // sent, so awaiting it would hang. Hide `then` for the duration of the call.
      Object.defineProperty(reply, 'then', { value: undefined, configurable: true })
      const isAnswered = await isAnsweredBy(reply, () => options.onLogin(handoff, request, reply)).finally(() =>
        Reflect.deleteProperty(reply, 'then')
      )
      if (!isAnswered) reply.redirect(handoff.to, 303)
      return await reply
    }
  })
}

/** Carries a login from the central site to a tenant's host, where the central site's cookies do not reach. */
const tenantHandoff: FastifyPluginAsync<TenantHandoffOptions> = fp(
  fastifyTenantHandoff,
  pluginMeta('fastify-tenancy/handoff')
)

export default tenantHandoff
