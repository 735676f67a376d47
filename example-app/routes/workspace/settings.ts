import type { FastifyInstance, FastifyReply } from 'fastify'
import { errors } from 'fastify-tenancy'
import { requireMember } from 'fastify-tenancy/accounts'
import { field, hasProblems, lineProblem, type Problems } from '../../forms.js'
import { render } from '../../pages.js'
import { upload } from '../../uploads.js'

const MAX_LOGO_BYTES = 500_000
// The asset route serves files in a sandbox, so even an SVG cannot run a script.
const LOGO_KEYS = new Map([
  ['image/png', 'logo.png'],
  ['image/jpeg', 'logo.jpg'],
  ['image/webp', 'logo.webp'],
  ['image/svg+xml', 'logo.svg']
])

/**
 * A custom domain needs proof of ownership, such as a TXT record with a value that you chose. Without it, anyone could
 * take another company's domain, and logins would be sent there. Names under .localhost never leave this machine, so
 * they need none.
 */
function isProven (domain: string): boolean {
  return /^(?:[a-z0-9-]+\.)+localhost$/.test(domain)
}

export default async function settings (app: FastifyInstance): Promise<void> {
  const { tenants } = app.tenancy
  app.addHook('onRequest', requireMember({ roles: ['admin'] }))

  app.get('/settings', async (_request, reply) => await showSettings(reply))

  app.post('/settings', async (request, reply) => {
    const { tenant, url } = request.tenancy
    const [name, colour] = [field(request, 'name').trim(), field(request, 'colour')]
    // The colour goes into CSS, where escaping for HTML is no protection.
    const problems = {
      name: lineProblem(name),
      colour: /^#[0-9a-f]{6}$/i.test(colour) ? undefined : 'Use a colour such as #3451b2'
    }
    if (hasProblems(problems)) return await showSettings(reply.code(400), problems)
    await tenants.update(tenant.id, { data: { name, colour } })
    return await reply.redirect(url('/settings'), 303)
  })

  app.post('/settings/logo', async (request, reply) => {
    const { tenant, storage, url } = request.tenancy
    const file = upload(request, 'logo')
    const key = LOGO_KEYS.get(file?.type ?? '')
    if (file === undefined || key === undefined) {
      return await showSettings(reply.code(400), { logo: 'Choose a PNG, JPEG, WebP or SVG image' })
    }
    if (file.content.length > MAX_LOGO_BYTES) {
      return await showSettings(reply.code(413), { logo: 'A logo may be at most 500 kB' })
    }
    await storage.disk('public').put(key, file.content)
    await tenants.update(tenant.id, { data: { logo: key } })
    return await reply.redirect(url('/settings'), 303)
  })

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

async function showSettings (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  const placement = await reply.server.tenancy.placement(reply.request.tenancy.tenant.id)
  return await render(reply, 'workspace/settings', {
    title: 'Settings',
    problems,
    placement,
    logoTypes: [...LOGO_KEYS.keys()].join()
  })
}
