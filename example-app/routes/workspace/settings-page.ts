import type { FastifyReply } from 'fastify'
import type { Problems } from '../../forms.js'
import { render } from '../../pages.js'
import { planOf, PLANS, recount } from '../../plans.js'

export async function showSettings (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  const { central, placement } = reply.server.tenancy
  const scope = reply.request.tenancy
  await scope.db.transaction(async (tx) => await recount(scope, tx, 'projects'))
  await central.db.transaction(async (tx) => await recount(scope, tx, 'members'))
  return await render(reply, 'workspace/settings', {
    title: 'Settings',
    problems,
    placement: await placement(scope.tenant.id),
    plans: PLANS,
    limits: planOf(scope.tenant),
    usage: await scope.usage.get()
  })
}
