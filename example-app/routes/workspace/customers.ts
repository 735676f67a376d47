// The same queries serve a lone workspace and a family. The tenant's sharing model decides whose rows they read.
import { eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { customers } from '../../db/schema.js'
import { byId, field, lineProblem, type ById, type Problems } from '../../forms.js'
import { render } from '../../pages.js'
import { showMissing } from '../../refusals.js'

export default async function customerRoutes (app: FastifyInstance): Promise<void> {
  app.get('/customers', async (_request, reply) => await showCustomers(reply))

  app.post('/customers', async (request, reply) => {
    const { db, url } = request.tenancy
    const name = field(request, 'name').trim()
    const problem = lineProblem(name)
    if (problem !== undefined) return await showCustomers(reply.code(400), { name: problem })
    await db.insert(customers).values({ name })
    return await reply.redirect(url('/customers'), 303)
  })

  app.post<ById>('/customers/:id/remove', byId, async ({ params, tenancy: { db, url } }, reply) => {
    // A branch reads its siblings' customers, but a delete finds only its own.
    const removed = await db.delete(customers).where(eq(customers.id, params.id)).returning()
    return removed.length === 0 ? await showMissing(reply) : await reply.redirect(url('/customers'), 303)
  })
}

async function showCustomers (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  const rows = await reply.request.tenancy.db.select().from(customers).orderBy(customers.name)
  const listed = await Promise.all(
    rows.map(async (row) => ({ ...row, creator: await reply.server.tenancy.tenants.get(row.tenantId) }))
  )
  return await render(reply, 'workspace/customers', { title: 'Customers', problems, customers: listed })
}
