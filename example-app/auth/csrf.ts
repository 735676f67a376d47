// SameSite cookies are not enough here: to a browser, every workspace's subdomain is the same site as ours.
import csrfProtection from '@fastify/csrf-protection'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { field } from '../forms.js'
import { cookieSecret } from '../settings.js'
import { COOKIE_OPTIONS, COOKIE_PREFIX } from './logins.js'

// A token is good for one session on one host.
const holderOf = ({ hostname, login }: FastifyRequest): string => `${hostname} ${login?.sessionId ?? ''}`

export function csrfToken (reply: FastifyReply): string {
  return reply.generateCsrf({ userInfo: holderOf(reply.request) })
}

export async function addCsrfProtection (app: FastifyInstance): Promise<void> {
  await app.register(csrfProtection, {
    cookieKey: `${COOKIE_PREFIX}csrf`,
    cookieOpts: COOKIE_OPTIONS,
    csrfOpts: { hmacKey: cookieSecret },
    getToken: (request) => field(request, '_csrf'),
    getUserInfo: holderOf
  })

  // For the whole app, so that a new form cannot forget it.
  app.addHook('preHandler', (request, reply, done) => {
    if (request.method === 'GET' || request.method === 'HEAD' || request.is404) done()
    else app.csrfProtection(request, reply, done)
  })
}
