import { eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { errors } from 'fastify-tenancy'
import { chooseTicket } from '../../auth/impersonation.js'
import { logIn, loginLink } from '../../auth/logins.js'
import { verifyPassword } from '../../auth/passwords.js'
import { users } from '../../db/central-schema.js'
import { listMembers } from '../../db/members.js'
import { emailProblem, field, localPath, type Problems } from '../../forms.js'
import { render } from '../../pages.js'
import { DEMO_PASSWORD, isProduction } from '../../settings.js'

interface OpenWorkspace {
  Params: { slug: string }
  Querystring: { to?: unknown }
}

const EVERY_STATUS = { status: ['active', 'maintenance', 'suspended', 'provisioning'] } as const

export default async function login (app: FastifyInstance): Promise<void> {
  const { accounts, central, tenants } = app.tenancy

  app.get('/login', async (_request, reply) => await showLogin(reply))

  app.post('/login', { config: { rateLimit: {}, acceptsOldForm: true } }, async (request, reply) => {
    const email = field(request, 'email').trim().toLowerCase()
    if (emailProblem(email) !== undefined) return await showLogin(reply.code(400), { email: emailProblem(email) })
    const [user] = await central.db.select().from(users).where(eq(users.email, email))
    if (!await verifyPassword(field(request, 'password'), user?.passwordHash) || user === undefined) {
      return await showLogin(reply.code(401), { password: 'The email or the password is wrong' })
    }

    const ticket = await logIn(reply, user.id)
    const wanted = field(request, 'workspace')
    if (/^[a-z0-9-]+$/.test(wanted)) {
      const to = localPath(field(request, 'to'))
      return await reply.redirect(central.url(`/open/${wanted}`, { query: { to } }), 303)
    }
    if (user.isOperator) return await reply.redirect('/console', 303)
    // Straight into the user's only workspace if it is open, or else to the picker.
    const [first, second] = await accounts.list(ticket, EVERY_STATUS)
    if (first?.status !== 'active' || second !== undefined) return await reply.redirect('/workspaces', 303)
    return await reply.redirect(await loginLink(app, first.tenant.id, ticket), 303)
  })

  app.get<{ Querystring: { setup?: unknown } }>('/workspaces', async ({ login, query }, reply) => {
    if (login === null) return await reply.redirect('/login')
    const workspaces = await accounts.list(login, EVERY_STATUS)
    workspaces.sort((a, b) => a.tenant.slug.localeCompare(b.tenant.slug))
    const hasSetupFailed = query.setup === 'failed' && workspaces.some(({ status }) => status === 'provisioning')
    return await render(reply, 'central/workspaces', { title: 'Your workspaces', workspaces, hasSetupFailed })
  })

  // The picker links here, and a workspace sends here whoever has no login on its host.
  app.get<OpenWorkspace>('/open/:slug', async ({ login, params, query }, reply) => {
    const to = localPath(query.to)
    const tenant = await tenants.findBySlug(params.slug)
    if (tenant === null) throw new errors.FST_TENANCY_NOT_FOUND()
    if (login === null) return await reply.redirect(central.url('/login', { query: { workspace: tenant.slug, to } }))
    const ticket = await chooseTicket(app, login, tenant.id)
    const members = await listMembers(app, tenant.id)
    if (!members.some(({ id }) => id === ticket.userId)) throw new errors.FST_TENANCY_FORBIDDEN()
    return await reply.redirect(await loginLink(app, tenant.id, ticket, to), 303)
  })
}

function showLogin (reply: FastifyReply, problems?: Problems): FastifyReply {
  const fromFormOrQuery = (name: string): unknown => field(reply.request, name) || Object(reply.request.query)[name]
  return render(reply, 'central/login', {
    title: 'Log in',
    problems,
    workspace: fromFormOrQuery('workspace'),
    to: fromFormOrQuery('to'),
    demoPassword: isProduction ? null : DEMO_PASSWORD
  })
}
