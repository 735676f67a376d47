import type { FastifyInstance } from 'fastify'
import { errors } from 'fastify-tenancy'
import { enter } from '../../auth/logins.js'
import { listMembers } from '../../db/members.js'
import type { ById } from '../../forms.js'
import { render } from '../../pages.js'

const PAGE_SIZE = 50

export default async function operatorConsole (app: FastifyInstance): Promise<void> {
  const { tenants, migrations, placement, stats } = app.tenancy

  app.addHook('onRequest', async ({ login }, reply) => {
    if (login === null) return await reply.redirect('/login', 303)
    if (!login.isOperator) throw new errors.FST_TENANCY_FORBIDDEN()
  })

  app.get<{ Querystring: { after?: string } }>('/', async ({ query }, reply) => {
    const page = await tenants.list({ after: query.after, limit: PAGE_SIZE })
    const levels = await migrations.status({ tenants: page.map(({ id }) => id) })
    const rows = await Promise.all(page.map(async (tenant) => ({
      tenant,
      isolation: (await placement(tenant.id))?.isolation,
      migration: levels.find(({ tenantId }) => tenantId === tenant.id)
    })))
    const next = page.length === PAGE_SIZE ? page.at(-1)?.id : undefined
    return await render(reply, 'central/console', { title: 'Console', rows, next, budget: stats().connections.default })
  })

  app.get('/budget', async () => stats().connections.default)

  const actions: Record<string, (id: string) => Promise<unknown>> = {
    suspend: async (id) => await tenants.suspend(id),
    maintenance: async (id) =>
      await tenants.startMaintenance(id, {
        message: 'We are doing some maintenance. Try again in a few minutes.',
        retryAfter: 300
      }),
    activate: async (id) => await tenants.activate(id)
  }
  for (const [name, act] of Object.entries(actions)) {
    app.post<ById>(`/:id/${name}`, async ({ params }, reply) => {
      await act(params.id)
      return await reply.redirect('/console', 303)
    })
  }

  app.post<ById>('/:id/impersonate', async ({ login, params }, reply) => {
    const tenant = await tenants.get(params.id)
    if (tenant === null || login === null) throw new errors.FST_TENANCY_NOT_FOUND()
    const admin = (await listMembers(app, tenant.id)).find(({ role }) => role === 'admin')
    if (admin === undefined) {
      return await render(reply.code(409), 'notice', {
        title: 'There is no one to act as',
        message: 'This workspace has no admin.'
      })
    }
    return await enter(reply, tenant.id, { ...login, userId: admin.id, impersonatorId: login.userId })
  })
}
