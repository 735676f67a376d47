// There is no login here, so anyone may enter any workspace. An address only picks the tenant: in a real app,
// authenticate first and add a guard such as requireSameTenant().
import type { FastifyInstance, FastifyReply } from 'fastify'
import { tenantGuard } from 'fastify-tenancy'
import type { Isolation } from 'fastify-tenancy/database'
import { html } from '../html.js'
import { errorNote, sendPage } from '../page.js'

const MAX_LOGO_KB = 500
const LOGO_KEYS = new Map([['image/png', 'logo.png'], ['image/jpeg', 'logo.jpg'], ['image/webp', 'logo.webp'], ['image/svg+xml', 'logo.svg']])
const MODES: Record<Isolation, string> = { database: 'a database of its own', schema: 'a schema of its own', row: 'tables that it shares with others' }

const proOnly = tenantGuard((tenant) => tenant.data.plan === 'pro')

export default async function workspace (app: FastifyInstance): Promise<void> {
  app.get('/', async (_request, reply) => await showHome(reply))

  app.get('/reports', { preHandler: proOnly }, async (request, reply) => {
    return sendPage(reply, 'Reports', html`<p>${request.tenancy.tenant.data.name} is on the pro plan, so the guard let you in.</p>`)
  })

  app.post('/logo', async (request, reply) => {
    const { tenant, storage } = request.tenancy
    // A malformed form is the client's mistake, and is answered like one with no file.
    const file = await request.file({ limits: { fileSize: MAX_LOGO_KB * 1000, files: 1, parts: 10 } }).catch(() => undefined)
    const key = LOGO_KEYS.get(file?.mimetype ?? '')
    if (file === undefined || key === undefined) {
      file?.file.resume()
      return await showHome(reply.code(400), 'Choose a PNG, JPEG, WebP or SVG image')
    }
    try {
      await storage.disk('public').put(key, file.file)
    } catch (error) {
      // A write is all or nothing, so the old logo is still there.
      if (!file.file.truncated) throw error
      return await showHome(reply.code(413), `The logo may be at most ${MAX_LOGO_KB} kB`)
    }
    await app.tenancy.tenants.update(tenant.id, { data: { logo: key } })
    return reply.redirect(request.tenancy.url(), 303)
  })
}

async function showHome (reply: FastifyReply, logoProblem?: string): Promise<FastifyReply> {
  const { tenant, cache, storage, url } = reply.request.tenancy
  const { name = tenant.slug, plan = 'free', logo } = tenant.data
  // Every tenant uses the same key, and gets a value of its own.
  const summary = await cache.getOrSet('summary', () => `Summary of ${name}, made at ${new Date().toISOString()}`, { ttl: 60_000 })
  const placement = await reply.server.tenancy.placement(tenant.id)

  return sendPage(reply, name, html`
    <p>This workspace is on the ${plan} plan.</p>
    ${placement !== null && html`
      <p>It has <strong>${placement.isolation}</strong> isolation: its <a href="${url('/projects')}">projects</a> are in ${MODES[placement.isolation]}.</p>`}
    <h2>A cached value</h2>
    <p><output>${summary}</output></p>
    <p>Reload the page: it stays the same for a minute.</p>
    <h2>Logo</h2>
    ${logo !== undefined && html`<img src="${storage.disk('public').url(logo)}" alt="The logo of ${name}">`}
    <form method="post" action="${url('/logo')}" enctype="multipart/form-data">
      <label for="logo">An image of up to ${MAX_LOGO_KB} kB</label>
      <input id="logo" name="logo" type="file" accept="${[...LOGO_KEYS.keys()].join()}" required>
      ${errorNote(logoProblem)}
      <button>Upload</button>
    </form>`)
}
