import type { FastifyReply, FastifyRequest, HookHandlerDoneFunction as Done } from 'fastify'
import { hasCode, TenancyError } from '../../shared/errors.js'
import type { Visit } from './identify/resolver.js'
import type { Kernel } from '../kernel.js'
import { Publisher } from '../monitoring/publisher.js'
import { resolveAndPublish } from './identify/publish-resolution.js'
import { greetOperator } from '../registry/maintenance.js'
import type { Tenant } from '../../shared/tenant.js'
import { closeIfUpgrade, hasBody, isQueued } from './routes/connection.js'
import { offerFailure } from './routes/failures.js'
import { assertCookieSecret, type Plan } from './routes/route-configs.js'
import { RequestEnd } from './routes/request-end.js'
import { RequestScope, scopeOf, scopeWrappers, setScope } from './routes/request-scope.js'
import { addLastHook, RouteContexts, wrapRoute, type RouteContext } from './routes/fastify-internals.js'
import type { SharedUrls } from './routes/shared-urls.js'
import { addVary } from './routes/vary.js'

export type OnRequest = (request: FastifyRequest, reply: FastifyReply, done: Done) => void

/** Returns true if it has handed the request to another route. `error` is why the request has no tenant. */
export type Detour = (visit: Visit, reply: FastifyReply, error?: unknown) => boolean

/** The hook that every request passes: it goes on in its tenant's scope, goes on in none, or is refused. */
export function createGate (kernel: Kernel, sharedUrls: SharedUrls): OnRequest {
  const { scopes, resolver, resources } = kernel
  const contexts = new RouteContexts()
  const plans = new WeakMap<RouteContext, Plan>()
  const wrappers = scopeWrappers(scopes, identifyTenant.name)
  const publisher = new Publisher('fastify-tenancy:resolve', kernel.origin)

  function identifyTenant (request: FastifyRequest, reply: FastifyReply, done: Done): void {
    // An injected request starts out in its caller's scope.
    if (scopes.current() !== undefined) return scopes.enter(undefined, identifyTenant, request, reply, done)
    if (isQueued(request, reply)) {
      reply.raw.once('socket', () => process.nextTick(resume, request, reply, done))
      return
    }
    const context = contexts.of(request)
    const plan = plans.get(context) ?? prepare(context, request)
    const visit = resolver.visit(request, plan)
    if (sharedUrls.reroute(request, reply, visit.host)) return
    if (plan.mode === false) return admit(visit, reply, done)
    if (plan.vary.length > 0) addVary(reply, plan.vary)

    let pending
    try {
      pending = publisher.channel.hasSubscribers ? resolveAndPublish(resolver, publisher, visit) : resolver.resolve(visit)
    } catch (error) {
      return fail(error, visit, reply, done)
    }
    if (pending === undefined) admit(visit, reply, done)
    else pending.then(() => admit(visit, reply, done), (error: unknown) => fail(error, visit, reply, done)).catch((error: Error) => reply.send(error))
  }

  function resume (request: FastifyRequest, reply: FastifyReply, done: Done): void {
    try {
      identifyTenant(request, reply, done)
    } catch (error) {
      scopes.enter(undefined, done, asError(error))
    }
  }

  function prepare (context: RouteContext, request: FastifyRequest): Plan {
    const { url, method, config } = request.routeOptions
    const plan = kernel.routes.planFor(request.server, url, config.tenancy)
    assertCookieSecret(request.server, plan)
    wrapRoute(context, request, wrappers)
    if (plan.vary.length > 0) {
      // Again at the end, since a handler that sets Vary replaces what was there.
      addLastHook(context, 'onSend', (_request, reply, _payload, done) => {
        addVary(reply as FastifyReply, plan.vary)
        ;(done as Done)()
      })
    }
    // A CORS plugin's own catch-all route is left to answer in any phase. No other sees a preflight past onRequest.
    if ([method].flat().includes('OPTIONS') && !(method === 'OPTIONS' && url?.endsWith('*') === true)) {
      addLastHook(context, 'onRequest', (request, reply, done) => {
        const refuse = scopeOf(request)?.refuse
        if (refuse === undefined) (done as Done)()
        else refuse(reply as FastifyReply)
      })
    }
    plans.set(context, plan)
    return plan
  }

  function admit (visit: Visit, reply: FastifyReply, done: Done): void {
    const { request, plan, entry, hostEntry } = visit
    if (entry === null && plan.mode === 'tenant') return fail(resolver.unidentified(visit), visit, reply, done)
    if (kernel.detour?.(visit, reply) === true) return

    const state = new RequestScope(entry?.life ?? null, entry?.tenant ?? null, visit, visit.lineage)
    setScope(request, state)
    if (entry !== null) {
      logAs(entry.tenant, request, reply)
      // The body's events come from the socket, and would otherwise reach an upload's listeners with no tenant.
      if (hasBody(request)) scopes.bindEvents(request.raw, state)
      if (resources.hasOpened) state.end = new RequestEnd(reply, () => state.release())
      if (entry.tenant.status === 'maintenance') greetOperator(entry, request, reply)
    }
    if (hostEntry !== entry && hostEntry?.tenant.status === 'maintenance') greetOperator(hostEntry, request, reply)
    scopes.enter(state, done)
  }

  function fail (error: unknown, visit: Visit, reply: FastifyReply, done: Done): void {
    if (kernel.detour?.(visit, reply, error) === true) return
    const { request, plan } = visit
    const state = new RequestScope(null, null, visit)
    setScope(request, state)
    if (!(error instanceof TenancyError) || error.statusCode === 500) {
      closeIfUpgrade(request, reply)
      return done(asError(error))
    }
    // A cookie with a stale signature must not lock its owner out of a page that needs no tenant, such as the login.
    if (plan.isLenient || (plan.mode === 'universal' && hasCode(error, 'NOT_IDENTIFIED'))) return done()
    const namesNoTenant = error.code === 'FST_TENANCY_NOT_IDENTIFIED' || error.code === 'FST_TENANCY_WRONG_DOMAIN'
    if (!namesNoTenant || !isPreflight(request)) return refuse(error, visit, reply, done)
    state.refuse = () => refuse(error, visit, reply, (unanswered) => reply.send(unanswered))
    done()
  }

  function refuse (error: TenancyError, { request, plan }: Visit, reply: FastifyReply, unanswered: (error: Error) => void): void {
    if (error.tenant !== undefined) logAs(error.tenant, request, reply)
    closeIfUpgrade(request, reply)
    kernel.events.emit('resolveFailed', { request, error })
    const isAboutFamily = hasCode(error, 'MISMATCH') || hasCode(error, 'INVALID_HIERARCHY')
    offerFailure([plan.onResolveFailure, isAboutFamily ? kernel.redirects.get('invalidHierarchy') : undefined], error, request, reply)
      .then((isAnswered) => isAnswered || unanswered(error), (thrown: unknown) => unanswered(asError(thrown)))
      .catch((err: unknown) => request.log.error({ err }, 'could not answer a request whose tenant was refused'))
  }

  return identifyTenant
}

function isPreflight ({ method, headers }: FastifyRequest): boolean {
  return method === 'OPTIONS' && headers.origin !== undefined && headers['access-control-request-method'] !== undefined
}

function logAs (tenant: Tenant, request: FastifyRequest, reply: FastifyReply): void {
  request.log = reply.log = request.log.child({ tenantId: tenant.id })
}

/** Fastify takes `done(undefined)` for success, so a thrown non-error must not be passed on as it is. */
function asError (thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error('An identifier or a failure hook threw a value that is no error', { cause: thrown })
}
