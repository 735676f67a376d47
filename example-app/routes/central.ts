import type { FastifyInstance, FastifyReply } from 'fastify'
import { errors, type Tenant } from 'fastify-tenancy'
import { html, type Html } from '../html.js'
import { lineProblem, MAX_LINE } from '../input.js'
import { errorNote, sendPage } from '../page.js'

interface Signup {
  name: string
  slug: string
  plan: 'free' | 'pro'
}

type Problems = Partial<Record<keyof Signup, string>>

const LISTED = 50

const signupSchema = {
  type: 'object',
  properties: {
    name: { type: 'string', default: '' },
    slug: { type: 'string', default: '' },
    plan: { enum: ['free', 'pro'], default: 'free' }
  }
}

export default async function central (app: FastifyInstance): Promise<void> {
  app.get('/', async (_request, reply) => await showHome(reply, { name: '', slug: '', plan: 'free' }))

  app.post<{ Body: Signup }>('/signup', { schema: { body: signupSchema } }, async ({ body }, reply) => {
    const name = body.name.trim()
    const problem = lineProblem('name', name)
    if (problem !== undefined) return await showHome(reply.code(400), body, { name: problem })
    try {
      const tenant = await app.tenancy.tenants.create({ slug: body.slug, data: { name, plan: body.plan } })
      return reply.redirect(await app.tenancy.run(tenant, (scope) => scope.url()), 303)
    } catch (error) {
      // The registry decides whether a slug is valid and free, and its messages are safe to show.
      if (!(error instanceof errors.FST_TENANCY_INVALID || error instanceof errors.FST_TENANCY_CONFLICT)) throw error
      return await showHome(reply.code(error.statusCode), body, { slug: error.message })
    }
  })
}

async function showHome (reply: FastifyReply, typed: Signup, problems: Problems = {}): Promise<FastifyReply> {
  const { tenants, central } = reply.server.tenancy
  const listed = await tenants.list({ status: 'active', limit: LISTED })
  return sendPage(reply, 'Workspaces', html`
    <h2>Create a workspace</h2>
    <form method="post" action="/signup">
      <label for="name">Name</label>
      <input id="name" name="name" value="${typed.name}" maxlength="${MAX_LINE}" required>
      ${errorNote(problems.name)}
      <label for="slug">Slug</label>
      <input id="slug" name="slug" value="${typed.slug}" required> .localhost
      ${errorNote(problems.slug)}
      <label for="plan">Plan</label>
      <select id="plan" name="plan">
        <option value="free">Free</option>
        <option value="pro" ${typed.plan === 'pro' && 'selected'}>Pro</option>
      </select>
      <button>Create</button>
    </form>
    <h2>Open a workspace</h2>
    <table>
      <tr><th>Name</th><th>Plan</th><th>Addresses</th></tr>
      ${listed.map((tenant) => row(tenant, central.url()))}
    </table>`)
}

function row (tenant: Tenant, centralUrl: string): Html {
  const links = addressesOf(tenant, centralUrl).map((address) => html`<div><a href="${address}">${address}</a></div>`)
  return html`<tr><td>${tenant.data.name}</td><td>${tenant.data.plan}</td><td>${links}</td></tr>`
}

/** Every way in, to show them all. A real app needs only `scope.url()`, which picks one. */
export function addressesOf ({ slug, domains }: Tenant, centralUrl: string): string[] {
  const onHost = (hostname: string): string => Object.assign(new URL(centralUrl), { hostname }).href
  return [onHost(`${slug}.localhost`), ...domains.map(onHost), `${centralUrl}t/${slug}`]
}
