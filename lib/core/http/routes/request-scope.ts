import type { FastifyReply, FastifyRequest } from 'fastify'
import { isThenable } from '../../../shared/checks.js'
import type { Scopes } from '../../scope/scopes.js'
import { ScopeState } from '../../scope/state.js'
import type { Wrappers } from './fastify-internals.js'
import type { RequestEnd } from './request-end.js'

export const kScope: unique symbol = Symbol('fastify-tenancy.scope')

export class RequestScope extends ScopeState {
  /** Releases the scope's resources when the request ends. Set only if the app has resources that need closing. */
  end: RequestEnd | undefined
  /** Set on a CORS preflight whose refusal was postponed. It runs in place of the route's handler. */
  refuse: ((reply: FastifyReply) => void) | undefined
}

/** Marks a request that another route has taken over. */
export const REROUTED: RequestScope = new RequestScope(null, null, undefined)

type RequestWithScope = FastifyRequest & { [kScope]?: RequestScope | null }

export function getRequestScope (request: RequestWithScope): RequestScope | undefined {
  return request[kScope] ?? undefined
}

export function setRequestScope (request: RequestWithScope, state: RequestScope): void {
  request[kScope] = state
}

/**
 * Makes a route's hooks and handlers run in their request's scope, and keep its resources open while they are pending.
 */
export function createScopeWrappers (scopes: Scopes): Wrappers {
  function call<Args extends unknown[]> (
    request: FastifyRequest,
    work: (...args: Args) => unknown,
    args: Args
  ): unknown {
    const state = getRequestScope(request)
    const result = scopes.current() === state ? work(...args) : scopes.enter(state, () => startIfLazy(work(...args)))
    if (state?.end !== undefined && result instanceof Promise) {
      const release = state.hold()
      result.then(release, release)
    }
    return result
  }

  return {
    // This package's own hook is wrapped too. Fastify keeps only bound copies of hooks, so nothing but a name could
    // tell it from the app's, and a name may be shared or minified.
    hook: (hook) => (request, ...rest) => {
      const done = rest.pop() as (...results: unknown[]) => void
      if (getRequestScope(request) === REROUTED) return done()
      return call(request, hook, [
        request,
        ...rest,
        (...results: unknown[]) => scopes.enter(getRequestScope(request), done, ...results)
      ])
    },

    handler: (handler) => (request, reply) => {
      const state = getRequestScope(request)
      if (state?.refuse !== undefined) return state.refuse(reply)
      const result = call(request, handler, [request, reply])
      if (state?.end !== undefined && result instanceof Promise) {
        result.then(state.end.onHandlerFulfilled, state.end.markAnswered)
      }
      return result
    },

    errorHandler: (handler) => (error, request, reply) => call(request, handler, [error, request, reply])
  }
}

/**
 * Starts a lazy thenable, such as a query builder, inside the scope. It would otherwise run in the async context of
 * whoever first awaits it.
 */
function startIfLazy (result: unknown): unknown {
  return isThenable(result) ? Promise.resolve(result) : result
}
