import type { FastifyReply, FastifyRequest, HookHandlerDoneFunction as Done } from 'fastify'
import { hasCode, TenancyError, toError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import type { Kernel } from '../kernel.js'
import { Publisher } from '../monitoring/publisher.js'
import { applyMaintenanceBypass } from '../registry/maintenance.js'
import { resolveAndPublish } from './identify/publish-resolution.js'
import type { Resolution } from './identify/resolver.js'
import { closeIfUpgrade, hasBody, isQueued } from './routes/connection.js'
import { runFailureHooks } from './routes/failures.js'
import { addLastHook, RouteContexts, wrapRoute, type RouteContext } from './routes/fastify-internals.js'
import { RequestEnd } from './routes/request-end.js'
import {
  createScopeWrappers,
  getRequestScope,
  markAsSettingScope,
  RequestScope,
  setRequestScope,
  watchReplyAwaits
} from './routes/request-scope.js'
import { assertCookieSecret, type RouteConfig } from './routes/route-configs.js'
import type { SharedUrls } from './routes/shared-urls.js'
import { addVary } from './routes/vary.js'

export type OnRequest = (request: FastifyRequest, reply: FastifyReply, done: Done) => void

/**
 * Creates the `onRequest` hook, which is where every request meets this package. The hook resolves the tenant, and then
 * continues the request in that tenant's scope, continues it with no tenant, or refuses it.
 */
export function createOnRequestHook (kernel: Kernel, sharedUrls: SharedUrls): OnRequest {
  const { scopes, resolver, hooks, work } = kernel
  const rerouters = hooks.all('reroute')
  const usageCounters = hooks.all('countUsage')
  const routeContexts = new RouteContexts()
  const routeConfigs = new WeakMap<RouteContext, RouteConfig>()
  const wrappers = createScopeWrappers(scopes)
  const publisher = new Publisher('fastify-tenancy:resolve', kernel.publisherContext)

  function identifyTenant (request: FastifyRequest, reply: FastifyReply, done: Done): void {
    // A request from `app.inject()` starts in its caller's scope, which it must leave first.
    if (scopes.current() !== undefined) return scopes.enter(undefined, identifyTenant, request, reply, done)
    if (isQueued(request, reply)) {
      reply.raw.once('socket', () => process.nextTick(resume, request, reply, done))
      return
    }
    const routeContext = routeContexts.get(request)
    const routeConfig = routeConfigs.get(routeContext) ?? prepareRoute(routeContext, request, reply)
    const resolution = resolver.begin(request, routeConfig)
    if (sharedUrls.reroute(request, reply, resolution.host)) return
    if (routeConfig.mode === false) return admit(resolution, reply, done)
    if (routeConfig.vary.length > 0) addVary(reply, routeConfig.vary)

    let pending
    try {
      pending = publisher.channel.hasSubscribers
        ? resolveAndPublish(resolver, publisher, resolution)
        : resolver.resolve(resolution)
    } catch (error) {
      return handleResolveError(error, resolution, reply, done)
    }
    if (pending === undefined) {
      admit(resolution, reply, done)
    } else {
      // The client may leave during the lookup, and the server then no longer waits for this request.
      work.begin()
      pending
        .then(
          () => admit(resolution, reply, done),
          (error: unknown) => handleResolveError(error, resolution, reply, done)
        )
        .catch((error: Error) => { reply.send(error) })
        .finally(() => work.end())
    }
  }

  function resume (request: FastifyRequest, reply: FastifyReply, done: Done): void {
    try {
      identifyTenant(request, reply, done)
    } catch (error) {
      scopes.enter(undefined, done, asError(error))
    }
  }

  function prepareRoute (routeContext: RouteContext, request: FastifyRequest, reply: FastifyReply): RouteConfig {
    const { url, method, config } = request.routeOptions
    const routeConfig = kernel.routes.build(request.server, url, config.tenancy)
    assertCookieSecret(request.server, routeConfig)
    wrapRoute(routeContext, request, wrappers)
    watchReplyAwaits(reply)
    if (routeConfig.vary.length > 0) {
      // Vary is added again before sending, because a handler that sets the header replaces what was there.
      addLastHook(routeContext, 'onSend', (_request, reply, _payload, done) => {
        addVary(reply as FastifyReply, routeConfig.vary)
        ;(done as Done)()
      })
    }
    // A CORS preflight names no tenant, so its refusal waits until all `onRequest` hooks have had the chance to answer
    // it. A CORS plugin's own catch-all route may answer in any phase, so it does not get this hook.
    if ([method].flat().includes('OPTIONS') && !(method === 'OPTIONS' && url?.endsWith('*') === true)) {
      addLastHook(routeContext, 'onRequest', (request, reply, done) => {
        const refuse = getRequestScope(request)?.refuse
        if (refuse === undefined) (done as Done)()
        else refuse(reply as FastifyReply)
      })
    }
    routeConfigs.set(routeContext, routeConfig)
    return routeConfig
  }

  function isRerouted (resolution: Resolution, reply: FastifyReply, error?: unknown): boolean {
    return rerouters.length > 0 && rerouters.some((reroute) => reroute(resolution, reply, error))
  }

  function attachScope (state: RequestScope, request: FastifyRequest, reply: FastifyReply): void {
    setRequestScope(request, state)
    state.end = new RequestEnd(reply, state, work)
  }

  function admit (resolution: Resolution, reply: FastifyReply, done: Done): void {
    const { request, routeConfig, entry, hostEntry } = resolution
    if (entry === null && routeConfig.mode === 'tenant') {
      return handleResolveError(resolver.buildUnidentifiedError(resolution), resolution, reply, done)
    }
    if (isRerouted(resolution, reply)) return

    const state = new RequestScope(entry?.handle ?? null, entry?.tenant ?? null, resolution, resolution.lineage)
    attachScope(state, request, reply)
    if (entry !== null) {
      addTenantToLog(entry.tenant, request, reply)
      usageCounters[0]?.(entry.handle, 'requests', 1)
      // The body's events come from the socket, and would otherwise reach an upload's listeners with no tenant.
      if (hasBody(request)) scopes.bindEvents(request.raw, state)
      if (entry.tenant.status === 'maintenance') applyMaintenanceBypass(entry, request, reply)
    }
    if (hostEntry !== entry && hostEntry?.tenant.status === 'maintenance') {
      applyMaintenanceBypass(hostEntry, request, reply)
    }
    scopes.enter(state, done)
  }

  function handleResolveError (error: unknown, resolution: Resolution, reply: FastifyReply, done: Done): void {
    if (isRerouted(resolution, reply, error)) return
    const { request, routeConfig } = resolution
    const state = new RequestScope(null, null, resolution)
    attachScope(state, request, reply)
    if (!(error instanceof TenancyError) || error.statusCode === 500) {
      closeIfUpgrade(request, reply)
      return done(asError(error))
    }
    // A URL with no route stays a 404. And a cookie with a stale signature must not lock the user out of a page that
    // needs no tenant, such as the login page.
    if (routeConfig.isDefaultNotFound) return done()
    if (routeConfig.mode === 'universal' && hasCode(error, 'NOT_IDENTIFIED')) return done()
    const namesNoTenant = error.code === 'FST_TENANCY_NOT_IDENTIFIED' || error.code === 'FST_TENANCY_WRONG_DOMAIN'
    if (!namesNoTenant || !isPreflight(request)) return sendRefusal(error, resolution, reply, done)
    state.refuse = () => sendRefusal(error, resolution, reply, (unhandled) => reply.send(unhandled))
    done()
  }

  function sendRefusal (
    error: TenancyError,
    { request, routeConfig }: Resolution,
    reply: FastifyReply,
    sendError: (error: Error) => void
  ): void {
    if (error.tenant !== undefined) addTenantToLog(error.tenant, request, reply)
    closeIfUpgrade(request, reply)
    kernel.events.emit('resolveFailed', { request, error })
    const isAboutFamily = hasCode(error, 'MISMATCH') || hasCode(error, 'INVALID_HIERARCHY')
    runFailureHooks(
      [routeConfig.onResolveFailure, isAboutFamily ? hooks.first('refusalHandler')?.('invalidHierarchy') : undefined],
      error,
      request,
      reply
    )
      .then(
        (isAnswered) => isAnswered || sendError(error),
        (thrown: unknown) => sendError(asError(thrown))
      )
      .catch((err: unknown) => request.log.error({ err }, 'could not answer a request whose tenant was refused'))
  }

  return markAsSettingScope(identifyTenant)
}

function isPreflight ({ method, headers }: FastifyRequest): boolean {
  return method === 'OPTIONS' && headers.origin !== undefined && headers['access-control-request-method'] !== undefined
}

function addTenantToLog (tenant: Tenant, request: FastifyRequest, reply: FastifyReply): void {
  request.log = reply.log = request.log.child({ tenantId: tenant.id })
}

/** Wraps a thrown value that is not an Error, because Fastify would take `done(undefined)` for success. */
function asError (thrown: unknown): Error {
  return toError(thrown, 'An identifier or a failure hook')
}
