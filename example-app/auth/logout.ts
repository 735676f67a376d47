import { inArray, sql, type SQL } from 'drizzle-orm'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { sessions } from '../db/central-schema.js'
import { formSessionId } from './csrf.js'
import { authenticateAnywhere, COOKIE_OPTIONS, LOGIN_COOKIE } from './logins.js'

// No tenant is looked up and no guard runs, so these work on the host of a workspace that is closed, has removed the
// user or is gone.
const ALWAYS = { config: { tenancy: false, acceptsOldForm: true }, onRequest: authenticateAnywhere } as const

export function addLogout (app: FastifyInstance): void {
  const { central } = app.tenancy

  /** Selects every session of this browser, which may have logged in again since the page or the cookie was made. */
  function ofBrowser (request: FastifyRequest): SQL {
    const known = [request.login?.sessionId ?? '', formSessionId(request)].filter((id) => id !== '')
    const browsers = central.db.select({ id: sessions.browserId }).from(sessions).where(inArray(sessions.id, known))
    return inArray(sessions.browserId, browsers)
  }

  app.post('/logout', ALWAYS, async (request, reply) => {
    await central.db.update(sessions).set({ expiresAt: sql`now()` }).where(ofBrowser(request))
    return await reply.clearCookie(LOGIN_COOKIE, COOKIE_OPTIONS).redirect(central.url('/'), 303)
  })

  app.post('/stop-impersonating', ALWAYS, async (request, reply) => {
    const backTo = request.login?.impersonation?.backTo ?? '/console'
    await central.db.update(sessions).set({ impersonation: null }).where(ofBrowser(request))
    return await reply.redirect(new URL(backTo, central.url('/')).href, 303)
  })
}
