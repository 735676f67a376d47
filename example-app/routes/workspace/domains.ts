import rateLimit from '@fastify/rate-limit'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { errors } from 'fastify-tenancy'
import { redirectWith } from '../../flash.js'
import { field } from '../../forms.js'
import { confirm } from '../../pages.js'
import { isProduction } from '../../settings.js'
import { showSettings } from './settings-page.js'

interface ByHost { Params: { host: string } }

const GONE = 'That domain is no longer here.'
const NOT_USABLE = { domain: 'Use a domain of your own, such as app.example.com. At most 20 can be pending' }
const TAKEN = { domain: 'This domain is taken' }

const goBack = (reply: FastifyReply, message: string): FastifyReply =>
  redirectWith(reply, `${reply.request.tenancy.url('/settings')}#domains`, message)

/** settings.ts registers these routes, behind its guard for admins. */
export default async function domainRoutes (app: FastifyInstance): Promise<void> {
  const { domains, tenants } = app.tenancy
  await app.register(rateLimit, { global: false })
  const queriesDns = {
    onRequest: app.rateLimit({ max: 30, timeWindow: 60_000, keyGenerator: ({ tenancy }) => tenancy.tenant.id })
  }

  app.post('/settings/domain', queriesDns, async (request, reply) => {
    const { tenant } = request.tenancy
    const typed = field(request, 'domain').trim().toLowerCase()
    try {
      // A name under .localhost never leaves this machine, so the demo adds it with no proof.
      if (!isProduction && /^[a-z0-9.-]+\.localhost$/.test(typed)) {
        await tenants.addDomain(tenant.id, typed)
        return await goBack(reply, `${typed} is ready.`)
      }
      const { host, status } = await domains.request(tenant.id, typed)
      const message = status === 'verified' ? `${host} is ready.` : `Add the records below to the DNS of ${host}.`
      return await goBack(reply, message)
    } catch (error) {
      if (error instanceof errors.FST_TENANCY_INVALID) return await showSettings(reply.code(400), NOT_USABLE)
      if (error instanceof errors.FST_TENANCY_CONFLICT) return await showSettings(reply.code(409), TAKEN)
      throw error
    }
  })

  app.post<ByHost>('/settings/domain/:host/check', queriesDns, async ({ params, tenancy: { tenant } }, reply) => {
    const domain = await domains.verify(tenant.id, params.host).catch((error: unknown) => {
      if (!(error instanceof errors.FST_TENANCY_NOT_FOUND)) throw error
    })
    if (domain === undefined) return await goBack(reply, `${GONE} Add it again.`)
    const isReady = domain.status === 'verified' && domain.warning === null
    return await goBack(reply, `${domain.host} is ${isReady ? 'ready' : 'not ready yet'}.`)
  })

  app.get<ByHost>('/settings/domain/:host/remove', async ({ params, tenancy: { tenant, url } }, reply) => {
    const domain = (await domains.list(tenant.id)).find(({ host }) => host === params.host)
    if (domain === undefined) return await goBack(reply, GONE)
    const message = domain.status === 'verified' ? 'Links to it will stop working.' : 'You can add it again later.'
    return await confirm(reply, {
      title: `Remove ${domain.host}?`, message, button: 'Remove domain', cancel: `${url('/settings')}#domains`
    })
  })

  app.post<ByHost>('/settings/domain/:host/remove', async ({ hostname, params, tenancy: { tenant, url } }, reply) => {
    const isRemoved = await domains.remove(tenant.id, params.host)
    if (hostname !== params.host) return await goBack(reply, isRemoved ? `Removed ${params.host}.` : GONE)
    // This host is gone, and its cookies reach no other. So the central site logs the user in at the next one.
    const query = { to: '/settings?removed=domain' }
    return await reply.redirect(url(`/open/${tenant.slug}`, { tenant: null, query }), 303)
  })
}
