// The one place that reaches past Fastify's public API.
//
// A hook that calls `done`, or a handler that replies, from another request's event runs in that request's
// async context, and so would everything after it. Hooks of our own could repair that only between
// phases, and `onRoute` sees neither instance hooks nor earlier routes. So on a route's first request, each function
// that Fastify has collected for it is wrapped to run in the scope of the request that it is called for.
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { TenancyError } from '../../../shared/errors.js'

const PHASES = [
  'onRequest', 'preParsing', 'preValidation', 'preHandler', 'preSerialization',
  'onSend', 'onResponse', 'onError', 'onTimeout', 'onRequestAbort'
] as const

export type Hook = (request: FastifyRequest, ...rest: unknown[]) => unknown
export type Handler = (request: FastifyRequest, reply: FastifyReply) => unknown
export type ErrorHandler = (error: unknown, request: FastifyRequest, reply: FastifyReply) => unknown

export interface RouteContext extends Record<typeof PHASES[number], Hook[] | null> {
  handler: Handler
  /** Its prototype is the error handler that comes next. */
  errorHandler: { func: ErrorHandler }
}

export interface Wrappers {
  hook (hook: Hook): Hook
  handler (handler: Handler): Handler
  errorHandler (handler: ErrorHandler): ErrorHandler
}

function unknownFastify (request: FastifyRequest): TenancyError {
  return new TenancyError(
    'UNSUPPORTED',
    `This release of fastify-tenancy cannot keep tenants apart on Fastify ${request.server.version}. ` +
      'Upgrade fastify-tenancy'
  )
}

/** By its description, since an import of it could come from another copy of Fastify. */
function findSymbol (object: object, name: string): symbol | undefined {
  return Object.getOwnPropertySymbols(object).find(({ description }) => description === name)
}

export class RouteContexts {
  #key: symbol | undefined

  get (request: FastifyRequest): RouteContext {
    this.#key ??= findSymbol(request, 'fastify.context')
    if (this.#key === undefined) throw unknownFastify(request)
    return (request as unknown as Record<symbol, RouteContext>)[this.#key] as RouteContext
  }
}

export function wrapRoute (context: RouteContext, request: FastifyRequest, wrappers: Wrappers): void {
  const notFoundKey = findSymbol(context, 'fastify.404ContextKey')
  const isKnownShape =
    notFoundKey !== undefined &&
    Array.isArray(context.onRequest) &&
    typeof context.handler === 'function' &&
    typeof context.errorHandler?.func === 'function' &&
    PHASES.every((phase) => context[phase] == null || Array.isArray(context[phase]))
  if (!isKnownShape) throw unknownFastify(request)

  // In place, because the first request is part way through one of these arrays.
  for (const phase of PHASES) context[phase]?.forEach((hook, index, hooks) => { hooks[index] = wrappers.hook(hook) })
  context.handler = wrappers.handler(context.handler)
  // A copy, because routes share their error handlers.
  context.errorHandler = Object.assign(Object.create(Object.getPrototypeOf(context.errorHandler)), {
    func: wrappers.errorHandler(context.errorHandler.func)
  })

  // What `reply.callNotFound()` runs, which is this route's own object.
  const notFound = (context as unknown as Record<symbol, RouteContext | null>)[notFoundKey]
  if (notFound == null) return
  notFound.handler = wrappers.handler(notFound.handler)
  notFound.preHandler = notFound.preHandler?.map(wrappers.hook) ?? null
}

/** What `addHook` has added for requests. It serves only checks at boot, so on an unknown Fastify it is empty. */
export function listInstanceHooks (instance: FastifyInstance): unknown[] {
  const hooks = Reflect.get(instance, findSymbol(instance, 'fastify.hooks') ?? '')
  return PHASES.flatMap((phase) => hooks?.[phase] ?? [])
}

export function addLastHook (context: RouteContext, phase: 'onRequest' | 'onSend', hook: Hook): void {
  context[phase] ??= []
  context[phase].push(hook)
}
