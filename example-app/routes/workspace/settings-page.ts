import type { FastifyReply } from 'fastify'
import type { Problems } from '../../forms.js'
import { render } from '../../pages.js'
import { planOf, PLANS, recount } from '../../plans.js'
import { isProduction } from '../../settings.js'

export async function showSettings (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  const { central, domains, placement } = reply.server.tenancy
  const scope = reply.request.tenancy
  await scope.db.transaction(async (tx) => await recount(scope, tx, 'projects'))
  await central.db.transaction(async (tx) => await recount(scope, tx, 'members'))
  return await render(reply, 'workspace/settings', {
    title: 'Settings',
    problems,
    placement: await placement(scope.tenant.id),
    domains: await domains.list(scope.tenant.id),
    isDemo: !isProduction,
    hasRemovedDomain: Object(reply.request.query).removed === 'domain',
    plans: PLANS,
    limits: planOf(scope.tenant),
    usage: await scope.usage.get()
  })
}
