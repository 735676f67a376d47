import { eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { requireMember } from 'fastify-tenancy/accounts'
import { users, type Role } from '../../db/central-schema.js'
import { addMember, changeMember, listMembers } from '../../db/members.js'
import { byId, emailProblem, field, type ById, type Problems } from '../../forms.js'
import { render } from '../../pages.js'

const adminsOnly = { onRequest: requireMember({ roles: ['admin'] }) }
const chosenRole = (request: FastifyRequest): Role => field(request, 'role') === 'admin' ? 'admin' : 'member'

export default async function members (app: FastifyInstance): Promise<void> {
  app.get('/members', async (_request, reply) => await showMembers(reply))

  // A real product would mail an invitation, and wait for it to be accepted.
  app.post('/members', adminsOnly, async (request, reply) => {
    const { tenant, url } = request.tenancy
    const email = field(request, 'email').trim().toLowerCase()
    if (emailProblem(email) !== undefined) return await showMembers(reply.code(400), { email: emailProblem(email) })
    const [user] = await app.tenancy.central.db.select({ id: users.id }).from(users).where(eq(users.email, email))
    if (user === undefined) return await showMembers(reply.code(400), { email: 'No account has this address yet' })
    const isAdded = await addMember(app, tenant.id, user.id, chosenRole(request))
    if (!isAdded) return await showMembers(reply.code(409), { email: 'This person is a member already' })
    return await reply.redirect(url('/members'), 303)
  })

  app.post<ById>('/members/:id/role', { ...byId, ...adminsOnly }, async (request, reply) => {
    return await change(reply, request.params.id, chosenRole(request))
  })

  app.post<ById>('/members/:id/remove', { ...byId, ...adminsOnly }, async (request, reply) => {
    return await change(reply, request.params.id, null)
  })
}

async function change (reply: FastifyReply, userId: string, role: Role | null): Promise<FastifyReply> {
  const { login, tenancy: { tenant, url } } = reply.request
  if (!await changeMember(reply.server, tenant.id, userId, role)) {
    return await showMembers(reply.code(409), { [userId]: 'A workspace needs an admin. Make someone else one first' })
  }
  const hasLeft = role === null && userId === login?.userId
  return await reply.redirect(hasLeft ? url('/workspaces', { tenant: null }) : url('/members'), 303)
}

async function showMembers (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  return await render(reply, 'workspace/members', {
    title: 'Members',
    problems,
    members: await listMembers(reply.server, reply.request.tenancy.tenant.id)
  })
}
