// Everything in this package that depends on Fastify's private parts.
//
// Why they are needed: a hook that calls `done`, or a handler that replies, from another request's event runs in that
// request's async context, and so does everything after it. Hooks of our own could repair that only between phases,
// and `onRoute` sees neither instance hooks nor earlier routes. So on a route's first request, each function that
// Fastify has collected for the route is wrapped, to run in the scope of the request that it is called for.
import type { IncomingMessage } from 'node:http'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { TenancyError } from '../../../shared/errors.js'

const PHASES = [
  'onRequest', 'preParsing', 'preValidation', 'preHandler', 'preSerialization',
  'onSend', 'onResponse', 'onError', 'onTimeout', 'onRequestAbort'
] as const
/** The phases whose hooks may still be running when the request has been answered and its response has closed. */
const LATE_PHASES: readonly string[] = ['onResponse', 'onError', 'onTimeout', 'onRequestAbort']

// The descriptions of Fastify's private symbols.
const ROUTE_CONTEXT = 'fastify.context'
const NOT_FOUND_CONTEXT = 'fastify.404ContextKey'
const REQUEST_CLASS = 'fastify.Request'
const HOOKS = 'fastify.hooks'

export type Hook = (request: FastifyRequest, ...rest: unknown[]) => unknown
export type Handler = (request: FastifyRequest, reply: FastifyReply) => unknown
export type ErrorHandler = (error: unknown, request: FastifyRequest, reply: FastifyReply) => unknown

/** The object in which Fastify keeps the functions of one route. */
export interface RouteContext extends Record<typeof PHASES[number], Hook[] | null> {
  handler: Handler
  /** The prototype of this object is the error handler that comes next. */
  errorHandler: { func: ErrorHandler }
}

export interface Wrappers {
  hook (hook: Hook): Hook
  lateHook (hook: Hook): Hook
  handler (handler: Handler): Handler
  errorHandler (handler: ErrorHandler): ErrorHandler
}

function unknownFastify (app: FastifyInstance): TenancyError {
  return new TenancyError(
    'UNSUPPORTED',
    `This release of fastify-tenancy cannot keep tenants apart on Fastify ${app.version}. Upgrade fastify-tenancy`
  )
}

/** Finds a symbol by its description, because an imported symbol could come from another copy of Fastify. */
function findSymbol (object: object | null, name: string): symbol | undefined {
  if (object === null) return undefined
  const own = Object.getOwnPropertySymbols(object).find(({ description }) => description === name)
  return own ?? findSymbol(Object.getPrototypeOf(object), name)
}

function readPrivate (object: object, name: string): unknown {
  const symbol = findSymbol(object, name)
  return symbol === undefined ? undefined : Reflect.get(object, symbol)
}

function isRouteContext (value: unknown): value is RouteContext {
  const context: Partial<RouteContext> = Object(value)
  return typeof context.handler === 'function' &&
    typeof context.errorHandler?.func === 'function' &&
    PHASES.every((phase) => context[phase] == null || Array.isArray(context[phase]))
}

/**
 * Runs when the app is ready, so that an unknown Fastify stops the boot and does not fail every request. No request
 * exists yet, so it looks at an empty one and at the context of the not-found handler, which is built like a route's.
 */
export function assertKnownFastify (app: FastifyInstance): void {
  const Request = readPrivate(app, REQUEST_CLASS)
  const context = readPrivate(app, NOT_FOUND_CONTEXT)
  const isKnown = typeof Request === 'function' &&
    findSymbol(Reflect.construct(Request, []), ROUTE_CONTEXT) !== undefined &&
    isRouteContext(context) &&
    'onRequest' in context &&
    Array.isArray(Object(readPrivate(app, HOOKS)).onRequest) &&
    typeof Reflect.get(app, 'onClose') === 'function'
  if (!isKnown) throw unknownFastify(app)
}

/** Finds the context of the route that a request has matched. */
export class RouteContexts {
  #key: symbol | undefined

  get (request: FastifyRequest): RouteContext {
    this.#key ??= findSymbol(request, ROUTE_CONTEXT)
    if (this.#key === undefined) throw unknownFastify(request.server)
    return (request as unknown as Record<symbol, RouteContext>)[this.#key] as RouteContext
  }
}

export function wrapRoute (context: RouteContext, request: FastifyRequest, wrappers: Wrappers): void {
  const notFoundKey = findSymbol(context, NOT_FOUND_CONTEXT)
  if (notFoundKey === undefined || !Array.isArray(context.onRequest) || !isRouteContext(context)) {
    throw unknownFastify(request.server)
  }

  // The arrays are changed in place, because the first request is part way through one of them.
  for (const phase of PHASES) {
    const wrap = LATE_PHASES.includes(phase) ? wrappers.lateHook : wrappers.hook
    context[phase]?.forEach((hook, index, hooks) => { hooks[index] = wrap(hook) })
  }
  context.handler = wrappers.handler(context.handler)
  // The error handler is copied, because several routes share it.
  context.errorHandler = Object.assign(Object.create(Object.getPrototypeOf(context.errorHandler)), {
    func: wrappers.errorHandler(context.errorHandler.func)
  })

  // `reply.callNotFound()` runs this context. Each route has its own, so it can be changed in place.
  const notFound = (context as unknown as Record<symbol, RouteContext | null>)[notFoundKey]
  if (notFound == null) return
  notFound.handler = wrappers.handler(notFound.handler)
  notFound.preHandler = notFound.preHandler?.map(wrappers.hook) ?? null
}

/** The request hooks that `addHook` has added to an instance. */
export function listInstanceHooks (instance: FastifyInstance): unknown[] {
  const hooks: Partial<Record<string, unknown[]>> = Object(readPrivate(instance, HOOKS))
  return PHASES.flatMap((phase) => hooks[phase] ?? [])
}

/**
 * The URL before the app's `rewriteUrl` changed it. Fastify notes it on the raw request each time that it routes one.
 */
export function getOriginalUrl (raw: IncomingMessage): string | undefined {
  return (raw as { originalUrl?: string }).originalUrl
}

export function setOriginalUrl (raw: IncomingMessage, originalUrl: string): void {
  Object.assign(raw, { originalUrl })
}

/** Adds a hook that runs after all of the route's other hooks of that phase. */
export function addLastHook (context: RouteContext, phase: 'onRequest' | 'onSend', hook: Hook): void {
  context[phase] ??= []
  context[phase].push(hook)
}

/**
 * Runs `hook` when the server has closed, before every `onClose` hook of the app. Those run newest first, so it is
 * added at the last moment, through the method behind `addHook`, which by then refuses. Fastify skips it if an earlier
 * `preClose` hook fails.
 */
export function addFirstCloseHook (app: FastifyInstance, hook: () => Promise<void>): void {
  app.addHook('preClose', async () => {
    (app as unknown as { onClose (hook: () => Promise<void>): void }).onClose(hook)
  })
}
