import type { FastifyReply, FastifyRequest, HookHandlerDoneFunction as Done } from 'fastify'
import { TenancyError } from '../errors.js'
import type { Visit } from '../identify/resolver.js'
import type { Kernel } from '../kernel.js'
import { greetOperator } from '../tenants/maintenance.js'
import type { Tenant } from '../tenants/tenant.js'
import { offerFailure } from './failures.js'
import { assertCookieSecret, type Plan } from './plans.js'
import { RequestEnd } from './request-end.js'
import { RequestScope, scopeWrappers, setScope } from './request-scope.js'
import { addLastOnSend, RouteContexts, wrapRoute, type RouteContext } from './route-context.js'
import type { SharedUrls } from './shared-urls.js'
import { addVary } from './vary.js'

export type OnRequest = (request: FastifyRequest, reply: FastifyReply, done: Done) => void

/** The hook that every request passes: it goes on in its tenant's scope, goes on in none, or is refused. */
export function createGate (kernel: Kernel, sharedUrls: SharedUrls): OnRequest {
  const { scopes, resolver, resources } = kernel
  const contexts = new RouteContexts()
  const plans = new WeakMap<RouteContext, Plan>()
  const wrappers = scopeWrappers(scopes, identifyTenant.name)

  function identifyTenant (request: FastifyRequest, reply: FastifyReply, done: Done): void {
    // An injected request starts out in its caller's scope.
    if (scopes.current() !== undefined) return scopes.enter(undefined, identifyTenant, request, reply, done)
    const context = contexts.of(request)
    const plan = plans.get(context) ?? prepare(context, request)
    const visit = resolver.visit(request, plan)
    if (sharedUrls.reroute(request, reply, visit.host)) return
    if (plan.mode === false) return admit(visit, reply, done)
    if (plan.vary.length > 0) addVary(reply, plan.vary)

    let pending
    try {
      pending = resolver.resolve(visit)
    } catch (error) {
      return fail(error, visit, reply, done)
    }
    if (pending === undefined) admit(visit, reply, done)
    else pending.then(() => admit(visit, reply, done), (error: unknown) => fail(error, visit, reply, done)).catch((error: Error) => reply.send(error))
  }

  function prepare (context: RouteContext, request: FastifyRequest): Plan {
    const { url, config } = request.routeOptions
    const plan = kernel.routes.planFor(request.server, url, config.tenancy)
    assertCookieSecret(request.server, plan)
    wrapRoute(context, request, wrappers)
    if (plan.vary.length > 0) {
      // Again at the end, since a handler that sets Vary replaces what was there.
      addLastOnSend(context, (_request, reply, _payload, done) => {
        addVary(reply as FastifyReply, plan.vary)
        ;(done as Done)()
      })
    }
    plans.set(context, plan)
    return plan
  }

  function admit (visit: Visit, reply: FastifyReply, done: Done): void {
    const { request, plan, entry, hostEntry } = visit
    const isUnidentified = entry === null && plan.mode === 'tenant' && !plan.isLenient
    if (isUnidentified && !isPreflight(request)) return fail(resolver.unidentified(visit), visit, reply, done)

    const state = new RequestScope(entry?.life ?? null, entry?.tenant ?? null, visit)
    setScope(request, state)
    if (isUnidentified) state.refuse = () => refuse(resolver.unidentified(visit), visit, reply, (error) => reply.send(error))
    if (entry !== null) {
      logAs(entry.tenant, request, reply)
      if (resources.hasOpened) state.end = new RequestEnd(reply, () => state.release())
      if (entry.tenant.status === 'maintenance') greetOperator(entry, request, reply)
    }
    if (hostEntry !== entry && hostEntry?.tenant.status === 'maintenance') greetOperator(hostEntry, request, reply)
    scopes.enter(state, done)
  }

  function fail (error: unknown, visit: Visit, reply: FastifyReply, done: Done): void {
    setScope(visit.request, new RequestScope(null, null, visit))
    if (!(error instanceof TenancyError) || error.statusCode === 500) done(asError(error))
    else if (visit.plan.isLenient) done()
    else refuse(error, visit, reply, done)
  }

  function refuse (error: TenancyError, { request, plan }: Visit, reply: FastifyReply, unanswered: (error: Error) => void): void {
    if (error.tenant !== undefined) logAs(error.tenant, request, reply)
    kernel.events.emit('resolveFailed', { request, error })
    offerFailure(plan.onResolveFailure, error, request, reply)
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
