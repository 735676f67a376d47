import { eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { requireMember } from 'fastify-tenancy/accounts'
import { memberships, users, type Role } from '../../db/central-schema.js'
import { changeMember, listMembers, type Member } from '../../db/members.js'
import { redirectWith } from '../../flash.js'
import { byId, emailProblem, field, type ById, type Problems } from '../../forms.js'
import { confirm, render } from '../../pages.js'
import { ifFull, noRoomFor, recount } from '../../plans.js'

const GONE = 'That person is not a member, so nothing was changed.'
const LAST_ADMIN = 'A workspace needs an admin. Make someone else one first'
const adminsOnly = { onRequest: requireMember({ roles: ['admin'] }) }
const chosenRole = (request: FastifyRequest): Role => field(request, 'role') === 'admin' ? 'admin' : 'member'

export default async function members (app: FastifyInstance): Promise<void> {
  const { db } = app.tenancy.central

  app.get('/members', async (_request, reply) => await showMembers(reply))

  // A real product would mail an invitation, and wait for it to be accepted.
  app.post('/members', adminsOnly, async (request, reply) => {
    const { tenant, usage } = request.tenancy
    const [email, role] = [field(request, 'email').trim().toLowerCase(), chosenRole(request)]
    if (emailProblem(email) !== undefined) return await showMembers(reply.code(400), { email: emailProblem(email) })
    const [user] = await db.select({ id: users.id, name: users.name }).from(users).where(eq(users.email, email))
    if (user === undefined) return await showMembers(reply.code(400), { email: 'No account has this address yet' })

    const added = await db.transaction(async (tx) => {
      await recount(request.tenancy, tx, 'members')
      const [added] = await tx.insert(memberships).values({ workspaceId: tenant.id, userId: user.id, role })
        .onConflictDoNothing().returning()
      if (added) await usage.add('members')
      return added
    }).catch(ifFull)
    if (added === 'full') return await showMembers(reply.code(429), { email: noRoomFor('another member') })
    if (added) return await backWith(reply, `Added ${user.name}.`)
    if ((await findMember(request, user.id))?.role === role) {
      return await backWith(reply, `${user.name} was added already.`)
    }
    return await showMembers(reply.code(409), { email: 'This person is a member already, in another role' })
  })

  app.post<ById>('/members/:id/role', { ...byId, ...adminsOnly }, async (request, reply) => {
    const [member, role] = [await findMember(request, request.params.id), chosenRole(request)]
    if (member === undefined) return await backWith(reply, GONE)
    if (!await changeMember(app, request.tenancy.tenant.id, member.id, role)) {
      return await showMembers(reply.code(409), { [member.id]: LAST_ADMIN })
    }
    const words = role === 'admin' ? 'an admin' : 'a member'
    return await backWith(reply, `${member.name} is ${member.role === role ? 'already' : 'now'} ${words}.`)
  })

  app.get<ById>('/members/:id/remove', { ...byId, ...adminsOnly }, async (request, reply) => {
    const member = await findMember(request, request.params.id)
    if (member === undefined) return await backWith(reply, GONE)
    const who = member.id === request.login?.userId ? 'You' : member.email
    return await confirm(reply, {
      title: `Remove ${member.name}?`,
      message: `${who} will lose access to this workspace at once.`,
      button: 'Remove member',
      cancel: request.tenancy.url('/members')
    })
  })

  app.post<ById>('/members/:id/remove', { ...byId, ...adminsOnly }, async (request, reply) => {
    const member = await findMember(request, request.params.id)
    if (member === undefined) return await backWith(reply, GONE)
    if (!await changeMember(app, request.tenancy.tenant.id, member.id, null)) {
      return await showMembers(reply.code(409), { [member.id]: LAST_ADMIN })
    }
    // The member is gone whatever happens here, and the next recount makes up for one that fails.
    await db.transaction(async (tx) => await recount(request.tenancy, tx, 'members'))
      .catch((err: unknown) => request.log.warn({ err }, 'could not count the members'))
    if (member.id !== request.login?.userId) return await backWith(reply, `Removed ${member.name}.`)
    delete request.role
    const message = 'An admin can add you again.'
    return await render(reply, 'notice', { title: 'You have left this workspace', message })
  })
}

async function findMember ({ server, tenancy }: FastifyRequest, userId: string): Promise<Member | undefined> {
  return (await listMembers(server, tenancy.tenant.id)).find(({ id }) => id === userId)
}

function backWith (reply: FastifyReply, message: string): FastifyReply {
  return redirectWith(reply, reply.request.tenancy.url('/members'), message)
}

async function showMembers (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  return await render(reply, 'workspace/members', {
    title: 'Members',
    problems,
    members: await listMembers(reply.server, reply.request.tenancy.tenant.id)
  })
}
