import type { IncomingMessage } from 'node:http'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { isObject } from '../../shared/checks.js'

type Raw = IncomingMessage & { originalUrl?: string }
type LoggerFactory = FastifyInstance['childLoggerFactory']

const SERIALIZERS = Symbol.for('pino.serializers')
const tokens = new WeakMap<Raw, string | undefined>()

/** Takes the token out of the URL, where anything might log it. Later calls return what the first one took. */
export function getToken (raw: Raw): string | undefined {
  if (!tokens.has(raw)) {
    const hide = (url: string): string => url.replace(/\?.*/s, '')
    tokens.set(raw, new URLSearchParams(raw.url?.split('?')[1]).get('token') ?? undefined)
    if (raw.url !== undefined) raw.url = hide(raw.url)
    if (raw.originalUrl !== undefined) raw.originalUrl = hide(raw.originalUrl)
  }
  return tokens.get(raw)
}

export function hideToken ({ query }: Partial<FastifyRequest>): void {
  if (isObject(query)) delete query.token
}

/** Fastify logs a request before any hook runs. Only the making of its logger comes earlier. */
export function redactingLoggerFactory (factory: LoggerFactory): LoggerFactory {
  return function (logger, bindings, options, raw) {
    getToken(raw)
    const serialize: unknown = options.serializers?.req ?? Reflect.get(logger, SERIALIZERS)?.req
    const req = (request: FastifyRequest): unknown => {
      hideToken(request)
      return typeof serialize === 'function' ? serialize(request) : request
    }
    // The route's own serialisers may be inherited ones, which a spread would drop.
    const serializers = Object.assign(Object.create(options.serializers ?? Object.prototype), { req })
    return factory.call(this, logger, bindings, { ...options, serializers }, raw)
  }
}
