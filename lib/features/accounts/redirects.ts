import type { FastifyRequest } from 'fastify'
import type { FailureHook } from '../../core/http/routes/options.js'
import { addVary } from '../../core/http/routes/vary.js'
import { normalizeHost } from '../../shared/host.js'
import { parseLocation, type Redirect } from './options.js'

/** Matches an Accept header that lists `text/html`, unless with `q=0`. */
const ASKS_FOR_HTML = /(?:^|,)\s*text\/html\s*(?:$|,|;(?!\s*q\s*=\s*0(?:\.0*)?\s*(?:$|[,;])))/i

function isBrowser ({ headers }: FastifyRequest): boolean {
  return ASKS_FOR_HTML.test(headers.accept ?? '') && headers['x-requested-with'] !== 'XMLHttpRequest'
}

function isSamePage (location: string, request: FastifyRequest): boolean {
  const { hostname, pathname } = new URL(location, 'http://same.invalid')
  return (
    (hostname === 'same.invalid' || hostname === normalizeHost(request.hostname)) &&
    pathname === request.url.split('?', 1)[0]
  )
}

/**
 * Creates a hook that redirects a refused browser. Other clients are left to the error handler, and so is a refusal of
 * the redirect's own target, which would otherwise loop.
 */
export function createRedirectHook (name: string, redirect: Redirect): FailureHook {
  return async (_error, request, reply) => {
    addVary(reply, ['Accept'])
    if (!isBrowser(request)) return
    const location = parseLocation(name, typeof redirect === 'function' ? await redirect(request) : redirect)
    const isRead = request.method === 'GET' || request.method === 'HEAD'
    if (!isRead || !isSamePage(location, request)) {
      reply.header('cache-control', 'no-store').redirect(location, isRead ? 302 : 303)
    }
  }
}
