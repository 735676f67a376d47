// The same queries serve a lone workspace and a family. The tenant's sharing model decides whose rows they read.
import { and, eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { customers } from '../../db/schema.js'
import { redirectWith } from '../../flash.js'
import { byId, field, idFor, lineProblem, type ById, type Problems } from '../../forms.js'
import { confirm, render } from '../../pages.js'
import { showMissing } from '../../refusals.js'

const GONE = 'That customer is no longer here, so there was nothing to remove.'

export default async function customerRoutes (app: FastifyInstance): Promise<void> {
  app.get('/customers', async (_request, reply) => await showCustomers(reply))

  app.post('/customers', async (request, reply) => {
    const { db, url } = request.tenancy
    const name = field(request, 'name').trim()
    const problem = lineProblem(name)
    if (problem !== undefined) return await showCustomers(reply.code(400), { name: problem })
    const [added] = await db.insert(customers).values({ id: idFor(request, name), name })
      .onConflictDoNothing().returning()
    return await redirectWith(reply, url('/customers'), added ? `Added ${name}.` : `${name} was added already.`)
  })

  app.get<ById>('/customers/:id/remove', byId, async ({ params, tenancy: { db, tenant, url } }, reply) => {
    // A branch reads its siblings' customers, but can delete only its own.
    const [customer] = await db.select().from(customers)
      .where(and(eq(customers.id, params.id), eq(customers.tenantId, tenant.id)))
    if (customer === undefined) return await redirectWith(reply, url('/customers'), GONE)
    const title = `Remove ${customer.name}?`
    return await confirm(reply, { title, button: 'Remove customer', cancel: url('/customers') })
  })

  app.post<ById>('/customers/:id/remove', byId, async ({ params, tenancy: { db, url } }, reply) => {
    const withId = eq(customers.id, params.id)
    const [removed] = await db.delete(customers).where(withId).returning()
    if (removed === undefined && await db.$count(customers, withId) > 0) return await showMissing(reply)
    return await redirectWith(reply, url('/customers'), removed ? `Removed ${removed.name}.` : GONE)
  })
}

async function showCustomers (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  const rows = await reply.request.tenancy.db.select().from(customers).orderBy(customers.name)
  const listed = await Promise.all(
    rows.map(async (row) => ({ ...row, creator: await reply.server.tenancy.tenants.get(row.tenantId) }))
  )
  return await render(reply, 'workspace/customers', { title: 'Customers', problems, customers: listed })
}
