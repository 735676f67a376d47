import type { FastifyInstance } from 'fastify'
import { errors, tenantGuard } from 'fastify-tenancy'
import { render } from '../../pages.js'
import { summaryOf } from '../../summary.js'

export default async function reports (app: FastifyInstance): Promise<void> {
  app.addHook('preHandler', tenantGuard((tenant) => tenant.data.plan === 'pro'))

  app.setErrorHandler((error, request, reply) => {
    // Someone with no role was refused by an earlier guard, and should not learn the plan.
    if (!(error instanceof errors.FST_TENANCY_FORBIDDEN) || request.role === undefined) throw error
    return render(reply.code(403), 'notice', {
      title: 'Reports need the pro plan',
      section: 'Reports',
      message: 'This workspace is on the free plan. An admin can change that in Settings.'
    })
  })

  app.get('/reports', async (request, reply) => {
    return await render(reply, 'workspace/reports', { title: 'Reports', projects: await summaryOf(request) })
  })
}
