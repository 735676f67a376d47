import type { FastifyInstance } from 'fastify'
import { errors } from 'fastify-tenancy'
import { field } from '../../forms.js'
import { showSettings } from './settings-page.js'

/**
 * A custom domain needs proof of ownership, such as a TXT record with a value that you chose. Without it, anyone could
 * take another company's domain, and logins would be sent there. Names under .localhost never leave this machine, so
 * they need none.
 */
function isProven (domain: string): boolean {
  return /^(?:[a-z0-9-]+\.)+localhost$/.test(domain)
}

/** settings.ts registers these routes, behind its guard for admins. */
export default async function domains (app: FastifyInstance): Promise<void> {
  const { tenants } = app.tenancy

  app.post('/settings/domain', async (request, reply) => {
    const { tenant, url } = request.tenancy
    const domain = field(request, 'domain').trim().toLowerCase()
    if (domain !== '' && !isProven(domain)) {
      return await showSettings(reply.code(400), { domain: 'This demo takes only names that end in .localhost' })
    }
    try {
      await tenants.update(tenant.id, { domains: domain === '' ? [] : [domain] })
    } catch (error) {
      if (!(error instanceof errors.FST_TENANCY_INVALID || error instanceof errors.FST_TENANCY_CONFLICT)) throw error
      return await showSettings(reply.code(error.statusCode), { domain: error.message })
    }
    // The new address has no cookie yet, and the one that we are on may be gone.
    return await reply.redirect(url(`/open/${tenant.slug}`, { tenant: null }), 303)
  })
}
