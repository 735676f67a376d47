import type { FastifyInstance } from 'fastify'
import { requireMember } from 'fastify-tenancy/accounts'
import { redirectWith } from '../../flash.js'
import { field, hasProblems, lineProblem } from '../../forms.js'
import { imageExtension } from '../../images.js'
import { ifFull, noRoomFor } from '../../plans.js'
import { upload } from '../../uploads.js'
import domains from './domains.js'
import { showSettings } from './settings-page.js'

const MAX_LOGO_BYTES = 500_000

export default async function settings (app: FastifyInstance): Promise<void> {
  const { tenants } = app.tenancy
  app.addHook('onRequest', requireMember({ roles: ['admin'] }))
  await app.register(domains)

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
    return await redirectWith(reply, url('/settings'), 'Saved the name and the colour.')
  })

  // A real product would change the plan once it has been paid for. The new limits apply from the next request.
  app.post('/settings/plan', async (request, reply) => {
    const { tenant, url } = request.tenancy
    const plan = field(request, 'plan')
    if (plan !== 'free' && plan !== 'pro') return await showSettings(reply.code(400), { plan: 'Choose a plan' })
    await tenants.update(tenant.id, { data: { plan } })
    return await redirectWith(reply, url('/settings'), `This workspace is on the ${plan} plan.`)
  })

  app.post('/settings/logo', async (request, reply) => {
    const { tenant, storage, url } = request.tenancy
    const content = upload(request, 'logo')?.content ?? Buffer.alloc(0)
    if (content.length > MAX_LOGO_BYTES) {
      return await showSettings(reply.code(413), { logo: 'A logo may be at most 500 kB' })
    }
    const extension = imageExtension(content)
    if (extension === undefined) {
      return await showSettings(reply.code(400), { logo: 'Choose a PNG, JPEG, WebP or SVG image. This is not one' })
    }
    // The asset route serves files in a sandbox, so even an SVG cannot run a script.
    const [disk, logo] = [storage.disk('public'), `logo.${extension}`]
    if (await disk.put(logo, content).catch(ifFull) === 'full') {
      return await showSettings(reply.code(429), { logo: noRoomFor('this logo') })
    }
    await tenants.update(tenant.id, { data: { logo } })
    if (tenant.data.logo !== undefined && tenant.data.logo !== logo) await disk.delete(tenant.data.logo)
    return await redirectWith(reply, url('/settings'), 'Saved the logo.')
  })
}
