import type { FastifyRequest } from 'fastify'
import type { FailureHook } from '../../core/http/routes/options.js'
import { addVary } from '../../core/http/routes/vary.js'
import { normalizeHost } from '../../shared/host.js'
import { parseLocation, type Redirect } from './options.js'

const ASKS_FOR_HTML = /(?:^|,)\s*text\/html\s*(?:$|,|;(?!\s*q\s*=\s*0(?:\.0*)?\s*(?:$|[,;])))/i

function isBrowser ({ headers }: FastifyRequest): boolean {
  return ASKS_FOR_HTML.test(headers.accept ?? '') && headers['x-requested-with'] !== 'XMLHttpRequest'
}

function leadsBackTo (location: string, request: FastifyRequest): boolean {
  const { hostname, pathname } = new URL(location, 'http://same.invalid')
  return (
    (hostname === 'same.invalid' || hostname === normalizeHost(request.hostname)) &&
    pathname === request.url.split('?', 1)[0]
  )
}

/** Sends a browser to the page, and leaves any other client, and a refusal of that very page, to the error handler. */
export function redirectHook (name: string, redirect: Redirect): FailureHook {
  return async (_error, request, reply) => {
    addVary(reply, ['Accept'])
    if (!isBrowser(request)) return
    const location = parseLocation(name, typeof redirect === 'function' ? await redirect(request) : redirect)
    const isRead = request.method === 'GET' || request.method === 'HEAD'
    if (!isRead || !leadsBackTo(location, request)) {
      reply.header('cache-control', 'no-store').redirect(location, isRead ? 302 : 303)
    }
  }
}
