import type { FastifyInstance, FastifyReply } from 'fastify'
import { errors, type Tenant } from 'fastify-tenancy'
import { startImpersonation } from '../../auth/impersonation.js'
import { listMembers } from '../../db/members.js'
import { redirectWith } from '../../flash.js'
import { field, type ById } from '../../forms.js'
import { moves, startMove } from '../../moves.js'
import { confirm, render } from '../../pages.js'
import { listWorkspaces, nameOf, ORDERS, queryOf, viewOf } from './console-list.js'

const ISOLATIONS = ['row', 'schema', 'database'] as const
const MAINTENANCE = { message: 'We are doing some maintenance. Try again in a few minutes.', retryAfter: 300 }

/** The tenant's row, in the list that the operator came from. */
function backTo ({ request }: FastifyReply, tenant: Tenant): string {
  return `/console${queryOf(viewOf(request.query))}#row-${tenant.slug}`
}

export default async function operatorConsole (app: FastifyInstance): Promise<void> {
  const { tenants, placement, stats } = app.tenancy

  async function find (id: string): Promise<Tenant> {
    const tenant = await tenants.get(id)
    if (tenant === null) throw new errors.FST_TENANCY_NOT_FOUND()
    return tenant
  }

  app.addHook('onRequest', async ({ login }, reply) => {
    if (login === null) return await reply.redirect('/login', 303)
    if (!login.isOperator) throw new errors.FST_TENANCY_FORBIDDEN()
  })

  app.get('/', async ({ query }, reply) => await render(reply, 'central/console', {
    title: 'Console',
    ...await listWorkspaces(app, viewOf(query)),
    orders: Object.keys(ORDERS),
    queryOf,
    budget: stats().connections.default
  }))

  app.get('/budget', async () => stats().connections.default)

  const actions = {
    suspend: { status: 'suspended', words: 'suspended', act: tenants.suspend },
    activate: { status: 'active', words: 'active', act: tenants.activate },
    maintenance: {
      status: 'maintenance',
      words: 'in maintenance',
      act: async (id: string) => await tenants.startMaintenance(id, MAINTENANCE)
    }
  }
  for (const [name, { status, words, act }] of Object.entries(actions)) {
    app.post<ById>(`/:id/${name}`, async ({ params }, reply) => {
      const tenant = await find(params.id)
      const isRepeat = tenant.status === status
      if (!isRepeat) await act(tenant.id)
      const owner = tenant.parentId === null ? null : await tenants.get(tenant.parentId)
      const message = status === 'active' && owner?.status === 'suspended'
        ? `${nameOf(tenant)} opens once you activate ${nameOf(owner)} too.`
        : `${nameOf(tenant)} is ${isRepeat ? 'already' : 'now'} ${words}.`
      return await redirectWith(reply, backTo(reply, tenant), message)
    })
  }

  app.get<ById>('/:id/suspend', async ({ params }, reply) => {
    const tenant = await find(params.id)
    return await confirm(reply, {
      title: `Suspend ${nameOf(tenant)}?`,
      message: 'No one can open it, or any branch of it, until you activate it. Its data is kept.',
      button: 'Suspend workspace',
      cancel: backTo(reply, tenant)
    })
  })

  app.get<ById>('/:id/maintenance', async ({ params }, reply) => {
    const tenant = await find(params.id)
    return await confirm(reply, {
      title: `Put ${nameOf(tenant)} in maintenance?`,
      message: 'Its members are asked to come back later, until you activate it. Any branches stay open.',
      button: 'Start maintenance',
      cancel: backTo(reply, tenant)
    })
  })

  app.get<ById>('/:id/move', async ({ params }, reply) => {
    const tenant = await find(params.id)
    const from = (await placement(tenant.id))?.isolation
    return await render(reply, 'central/move', {
      title: `Move ${nameOf(tenant)}?`,
      from,
      targets: ISOLATIONS.filter((isolation) => isolation !== from),
      cancel: backTo(reply, tenant)
    })
  })

  app.post<ById>('/:id/move', async (request, reply) => {
    const tenant = await find(request.params.id)
    const isolation = ISOLATIONS.find((known) => known === field(request, 'isolation'))
    const say = (message: string): FastifyReply => redirectWith(reply, backTo(reply, tenant), message)
    if (isolation === undefined) return await say('Choose where to move the workspace.')
    if (isolation === (await placement(tenant.id))?.isolation) {
      return await say(`${nameOf(tenant)} has ${isolation} isolation already.`)
    }
    if (!startMove(app, tenant, { isolation })) return await say(`${nameOf(tenant)} is being moved already.`)
    return await say(`Asked to move ${nameOf(tenant)}. Its row shows how that goes.`)
  })

  app.get<ById>('/:id/progress', async ({ params }) => moves.get(params.id) ?? {})

  app.post<ById>('/:id/impersonate', async ({ login, params }, reply) => {
    if (login === null) throw new errors.FST_TENANCY_FORBIDDEN()
    const tenant = await find(params.id)
    const admin = (await listMembers(app, tenant.id)).find(({ role }) => role === 'admin')
    if (admin === undefined) {
      return await render(reply.code(409), 'notice', {
        title: 'There is no one to act as',
        message: 'This workspace has no admin.'
      })
    }
    const details = { userId: admin.id, userName: admin.name, tenantId: tenant.id, backTo: backTo(reply, tenant) }
    return await reply.redirect(await startImpersonation(app, login, details), 303)
  })
}
