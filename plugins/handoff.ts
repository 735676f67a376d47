import type { FastifyInstance, FastifyPluginAsync, FastifyRequest, HTTPMethods } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { refuse } from '../lib/core/http/guards/guards.js'
import { isAnsweredBy } from '../lib/core/http/routes/failures.js'
import type { Kernel } from '../lib/core/kernel.js'
import { getState } from '../lib/core/scope/state.js'
import { addMember } from '../lib/core/tenancy.js'
import { getToken, hideToken, redactingLoggerFactory } from '../lib/features/handoff/token-redaction.js'
import { Tokens } from '../lib/features/handoff/tokens.js'
import type { HandoffInput, TenantHandoffOptions } from '../lib/features/handoff/types.js'
import { keyedVault, recordVault, redisHandoffStore, type Vault } from '../lib/features/handoff/token-storage.js'
import { isObject, option, REGISTER_OPTIONS } from '../lib/shared/checks.js'
import { TenancyError, tenantNotFound } from '../lib/shared/errors.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import { checkClient, RedisLink } from '../lib/shared/redis/link.js'
import type { Tenant, TenantId, TenantKey } from '../lib/shared/tenant.js'
import { decodeId } from '../lib/shared/url-ids.js'
import type {} from './tenancy.js'

export type { Handoff, HandoffInput, HandoffStore, TenantHandoffOptions } from '../lib/features/handoff/types.js'

declare module './tenancy.js' {
  interface Tenancy {
    /** An address that logs the user in at the tenant, once and briefly. Redirect to it, and put it nowhere else. */
    handoff (tenant: Tenant | TenantId, input: HandoffInput): Promise<string>
  }
}

async function vaultFor (
  { settings, namespace, writer }: Kernel,
  { redis, store }: TenantHandoffOptions
): Promise<Vault> {
  if (redis !== undefined && store !== undefined) {
    throw new TenancyError('BAD_OPTION', 'The handoff plugin has both redis and store. Remove one')
  }
  if (redis !== undefined) {
    const name = 'The option redis of the handoff plugin'
    const link = new RedisLink(checkClient(name, redis))
    await link.check(name)
    return keyedVault(redisHandoffStore(link), namespace)
  }
  if (store !== undefined) {
    for (const method of ['put', 'take'] as const) {
      option.function(`store.${method} of the handoff plugin`, Object(store)[method])
    }
    return keyedVault(store, namespace)
  }
  if (settings.store.update === undefined) {
    throw new TenancyError(
      'BAD_OPTION',
      'The tenant store is read-only, so it cannot keep tokens. Give the handoff plugin redis or store'
    )
  }
  return recordVault(writer)
}

function identify (request: FastifyRequest): TenantKey {
  hideToken(request)
  const id = decodeId(isObject(request.query) && typeof request.query.tenant === 'string' ? request.query.tenant : '')
  if (id === undefined) throw tenantNotFound()
  return { by: 'id', value: id }
}

async function fastifyTenantHandoff (app: FastifyInstance, options: TenantHandoffOptions): Promise<void> {
  const kernel = getKernel(app)
  option.keys('The options object of the handoff plugin', options, [
    'onLogin',
    'ttl',
    'path',
    'redis',
    'store',
    ...REGISTER_OPTIONS
  ])
  option.function('onLogin of the handoff plugin', options.onLogin)
  const { path = '/_tenancy/handoff' } = options
  if (typeof path !== 'string' || !/^(?:\/[\w-][\w.-]*)+$/.test(path)) {
    throw option.error('path of the handoff plugin', 'a plain path such as "/login/handoff"', path)
  }
  const ttl = option.integer('ttl of the handoff plugin', options.ttl ?? 30_000, 1, 600_000)
  const tokens = new Tokens(kernel, await vaultFor(kernel, options), app.prefix.replace(/\/$/, '') + path, ttl)
  addMember(app.tenancy, 'handoff', () => async (tenant, input) => await tokens.issue(tenant, input))

  app.route({
    // A method with no route would be logged, token and all, as a 404.
    method: app.supportedMethods as HTTPMethods[],
    url: path,
    config: { tenancy: kernel.routes.markAsPluginRoute({ identify }) },
    childLoggerFactory: redactingLoggerFactory(app.childLoggerFactory),
    async handler (request, reply) {
      reply.headers({ 'cache-control': 'no-store', 'referrer-policy': 'no-referrer' })
      // Link checkers send HEAD, and must not use the token up.
      if (request.method !== 'GET') {
        return await reply.code(request.method === 'HEAD' ? 204 : 405).header('allow', 'GET, HEAD').send()
      }
      const handoff = await tokens.accept(getState(request.tenancy), getToken(request.raw))
      if (handoff === null) {
        await refuse(
          new TenancyError(
            'HANDOFF_REFUSED',
            'This login link has been used, has expired or is not for this site. Log in again'
          ),
          'login',
          request,
          reply
        )
        return await reply
      }
      const { tenant, userId, impersonatorId } = handoff
      kernel.events.emit('handoff', { tenant, userId, impersonatorId, request })
      // `reply.setCookie()` returns the reply, which as a thenable would wait for ever for someone to send it.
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
