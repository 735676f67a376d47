import type { FastifyReply, FastifyRequest } from 'fastify'
import { isThenable } from '../../../shared/checks.js'
import type { Scopes } from '../../scope/scopes.js'
import { ScopeState } from '../../scope/state.js'
import type { Hook, Wrappers } from './fastify-internals.js'
import type { RequestEnd } from './request-end.js'

export const kScope: unique symbol = Symbol('fastify-tenancy.scope')

export class RequestScope extends ScopeState {
  /** Holds the scope until the request ends. */
  end: RequestEnd | undefined
  /** Set on a CORS preflight whose refusal was postponed. It runs in place of the route's handler. */
  refuse: ((reply: FastifyReply) => void) | undefined
}

/** Marks a request that another route has taken over. */
export const REROUTED: RequestScope = new RequestScope(null, null, undefined)

type RequestWithScope = FastifyRequest & { [kScope]?: RequestScope | null }
type Callback = (...results: unknown[]) => void

const SETS_SCOPE: object = Object.create(Function.prototype)

/**
 * Marks the hook that sets the scope, which needs no wrapper. Fastify keeps only bound copies of hooks. Those have the
 * original's prototype, which unlike its name cannot be shared with one of the app's hooks, or be minified.
 */
export const markAsSettingScope = <T extends object>(hook: T): T => Object.setPrototypeOf(hook, SETS_SCOPE)

export function getRequestScope (request: RequestWithScope): RequestScope | undefined {
  return request[kScope] ?? undefined
}

export function setRequestScope (request: RequestWithScope, state: RequestScope): void {
  request[kScope] = state
}

const kWatchesAwaits = Symbol('fastify-tenancy.watchesAwaits')

/**
 * Tells each request's `RequestEnd` when its reply is awaited. This replaces `then` on the prototype that Fastify made
 * for the replies of one plugin context, so a request that does not await its reply pays nothing.
 */
export function watchReplyAwaits (reply: FastifyReply): void {
  const prototype: FastifyReply = Object.getPrototypeOf(reply)
  if (kWatchesAwaits in prototype) return
  const { then } = prototype
  Object.assign(prototype, {
    [kWatchesAwaits]: true,
    then (this: FastifyReply, ...callbacks: Parameters<FastifyReply['then']>) {
      const end = getRequestScope(this.request)?.end
      if (end === undefined) then.apply(this, callbacks)
      else end.awaitReply(then, ...callbacks)
    }
  })
}

/**
 * What Fastify gets in place of the promise of a hook or a handler. Fastify's own call of `then` tells the request when
 * the promise has settled, where a second call would cost every request another promise.
 */
class PendingCall {
  readonly #result: PromiseLike<unknown>
  readonly #end: RequestEnd
  readonly #isHandler: boolean

  constructor (result: PromiseLike<unknown>, end: RequestEnd, isHandler: boolean) {
    this.#result = result
    this.#end = end
    this.#isHandler = isHandler
  }

  then (onFulfilled: Callback, onRejected: Callback): void {
    this.#end.beginCall()
    this.#result.then(
      (value) => this.#settle(true, onFulfilled, value),
      (error: unknown) => this.#settle(false, onRejected, error)
    )
  }

  #settle (isFulfilled: boolean, next: Callback, outcome: unknown): void {
    try {
      next(outcome)
    } finally {
      if (this.#isHandler) this.#end.onHandlerSettled(isFulfilled)
      this.#end.endCall()
    }
  }
}

/** Makes a route's hooks and handlers run in their request's scope, and hold that scope until they have finished. */
export function createScopeWrappers (scopes: Scopes): Wrappers {
  function call<Args extends unknown[]> (
    request: FastifyRequest,
    work: (...args: Args) => unknown,
    args: Args,
    isHandler = false
  ): unknown {
    const state = getRequestScope(request)
    const result = scopes.current() === state ? work(...args) : scopes.enter(state, () => startIfLazy(work(...args)))
    return state?.end !== undefined && isThenable(result) ? new PendingCall(result, state.end, isHandler) : result
  }

  const wrapHook = (hook: Hook): Hook => (request, ...rest) => {
    const done = rest.pop() as Callback
    if (getRequestScope(request) === REROUTED) return done()
    return call(request, hook, [
      request,
      ...rest,
      (...results: unknown[]) => scopes.enter(getRequestScope(request), done, ...results)
    ])
  }

  /** Once a request is over, only `done` shows that a hook with a callback has finished. */
  const waitForDone = (hook: Hook): Hook => (request, ...rest) => {
    let end = hook.length > rest.length ? getRequestScope(request)?.end : undefined
    if (end === undefined) return hook(request, ...rest)
    const done = rest.pop() as Callback
    const finish = (): void => {
      end?.endCall()
      end = undefined
    }
    end.beginCall()
    try {
      const result = hook(request, ...rest, (...results: unknown[]) => {
        try {
          done(...results)
        } finally {
          finish()
        }
      })
      if (isThenable(result)) finish()
      return result
    } catch (error) {
      finish()
      throw error
    }
  }

  return {
    hook: (hook) => Object.getPrototypeOf(hook) === SETS_SCOPE ? hook : wrapHook(hook),
    lateHook: (hook) => wrapHook(waitForDone(hook)),

    handler: (handler) => (request, reply) => {
      const state = getRequestScope(request)
      if (state?.refuse !== undefined) return state.refuse(reply)
      if (state?.end === undefined) return call(request, handler, [request, reply], true)
      state.end.isHandled = true
      if (scopes.current() !== state) return call(request, handler, [request, reply], true)
      // The usual case does what `call` would, without its array and closure.
      const result = handler(request, reply)
      return isThenable(result) ? new PendingCall(result, state.end, true) : result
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
