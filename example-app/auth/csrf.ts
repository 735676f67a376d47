// SameSite cookies are not enough here: to a browser, every workspace's subdomain is the same site as ours.
import csrfProtection from '@fastify/csrf-protection'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { field } from '../forms.js'
import { cookieSecret } from '../settings.js'
import { COOKIE_OPTIONS, CSRF_COOKIE } from './logins.js'

declare module 'fastify' {
  interface FastifyContextConfig {
    /**
     * Accepts a form from before this browser last logged in or out. Logging out needs that, and so does a form that
     * logs in, for the second half of a double click.
     */
    acceptsOldForm?: boolean
  }
}

/** A token is good for one browser, on one host, during one session. Its form is `SESSION:SIGNATURE`. */
export function csrfToken (reply: FastifyReply): string {
  const { hostname, login } = reply.request
  const sessionId = login?.sessionId ?? ''
  return `${sessionId}:${reply.generateCsrf({ userInfo: `${hostname} ${sessionId}` })}`
}

/** The session during which the form was opened, or '' if there was none. Only `acceptsOldForm` checks it. */
export function formSessionId (request: FastifyRequest): string {
  return field(request, '_csrf').split(':')[0] ?? ''
}

export async function addCsrfProtection (app: FastifyInstance): Promise<void> {
  await app.register(csrfProtection, {
    cookieKey: CSRF_COOKIE,
    cookieOpts: COOKIE_OPTIONS,
    csrfOpts: { hmacKey: cookieSecret },
    getToken: (request) => field(request, '_csrf').split(':')[1],
    getUserInfo (request) {
      const { hostname, login, routeOptions } = request
      return `${hostname} ${routeOptions.config.acceptsOldForm ? formSessionId(request) : login?.sessionId ?? ''}`
    }
  })

  // For the whole app, so that a new form cannot forget it.
  app.addHook('preHandler', (request, reply, done) => {
    if (request.method === 'GET' || request.method === 'HEAD' || request.is404) done()
    else app.csrfProtection(request, reply, done)
  })
}
