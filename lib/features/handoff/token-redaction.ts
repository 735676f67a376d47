// Keeps handoff tokens out of logs, by removing them from the request before anything can log it.
import type { IncomingMessage } from 'node:http'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { isObject } from '../../shared/checks.js'

type Raw = IncomingMessage & { originalUrl?: string }
type LoggerFactory = FastifyInstance['childLoggerFactory']

const SERIALIZERS = Symbol.for('pino.serializers')
const tokens = new WeakMap<Raw, string | undefined>()

/** Returns the request's token, and strips the query string from its URL. Later calls return the same token. */
export function getToken (raw: Raw): string | undefined {
  if (!tokens.has(raw)) {
    const stripQuery = (url: string): string => url.replace(/\?.*/s, '')
    tokens.set(raw, new URLSearchParams(raw.url?.split('?')[1]).get('token') ?? undefined)
    if (raw.url !== undefined) raw.url = stripQuery(raw.url)
    if (raw.originalUrl !== undefined) raw.originalUrl = stripQuery(raw.originalUrl)
  }
  return tokens.get(raw)
}

/** Removes the token from the parsed query. */
export function hideToken ({ query }: Partial<FastifyRequest>): void {
  if (isObject(query)) delete query.token
}

/**
 * Wraps a child logger factory so that it removes the token. Fastify logs an incoming request before any hook runs, and
 * creating the request's logger is the only step that comes earlier.
 */
export function wrapLoggerFactory (factory: LoggerFactory): LoggerFactory {
  return function (logger, bindings, options, raw) {
    getToken(raw)
    const serialize: unknown = options.serializers?.req ?? Reflect.get(logger, SERIALIZERS)?.req
    const req = (request: FastifyRequest): unknown => {
      hideToken(request)
      return typeof serialize === 'function' ? serialize(request) : request
    }
    // Inherit from the route's serialisers. They may be on a prototype, and a spread would drop those.
    const serializers = Object.assign(Object.create(options.serializers ?? Object.prototype), { req })
    return factory.call(this, logger, bindings, { ...options, serializers }, raw)
  }
}
