import { eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { errors, type Tenant } from 'fastify-tenancy'
import { enter, logIn } from '../../auth/logins.js'
import { hashPassword, passwordProblem } from '../../auth/passwords.js'
import { users } from '../../db/central-schema.js'
import { addMember } from '../../db/members.js'
import { emailProblem, field, hasProblems, lineProblem, type Problems } from '../../forms.js'
import { render } from '../../pages.js'

const LIMITED = { config: { rateLimit: {} } }
const EMAIL_TAKEN = { email: 'This address has an account. Log in first' }

export default async function signup (app: FastifyInstance): Promise<void> {
  const { central, tenants } = app.tenancy

  app.get('/signup', async (_request, reply) => await showSignup(reply))

  // A visitor gets an account and a workspace; someone who is logged in, one more workspace.
  app.post('/signup', LIMITED, async (request, reply) => {
    const { login } = request
    const name = field(request, 'name').trim()
    const problems = { name: lineProblem(name), ...login === null && accountProblems(request) }
    if (hasProblems(problems)) return await showSignup(reply.code(400), problems)
    const userId = login?.userId ?? await createUser(request)
    if (userId === undefined) return await showSignup(reply.code(409), EMAIL_TAKEN)

    let tenant: Tenant
    try {
      // A real product would set the plan once it has been paid for.
      const plan = field(request, 'plan') === 'pro' ? 'pro' : 'free'
      // Only the name is claimed for now, so that the workspace has its admin before the slow part begins.
      tenant = await tenants.create({ slug: field(request, 'slug'), data: { name, plan } }, { provision: false })
    } catch (error) {
      if (login === null) await central.db.delete(users).where(eq(users.id, userId))
      // The registry decides whether a slug is valid and free, and its messages are safe to show.
      if (!(error instanceof errors.FST_TENANCY_INVALID || error instanceof errors.FST_TENANCY_CONFLICT)) throw error
      return await showSignup(reply.code(error.statusCode), { slug: error.message })
    }
    await addMember(app, tenant.id, userId, 'admin')
    await tenants.provision(tenant.id)
    return await enter(reply, tenant.id, login ?? await logIn(reply, userId))
  })

  // An account alone, for someone whom an admin will add to a workspace.
  app.get('/join', async (_request, reply) => await showJoin(reply))

  app.post('/join', LIMITED, async (request, reply) => {
    const problems = accountProblems(request)
    if (hasProblems(problems)) return await showJoin(reply.code(400), problems)
    const userId = await createUser(request)
    if (userId === undefined) return await showJoin(reply.code(409), EMAIL_TAKEN)
    await logIn(reply, userId)
    return await reply.redirect('/workspaces', 303)
  })
}

function accountProblems (request: FastifyRequest): Problems {
  return {
    userName: lineProblem(field(request, 'userName').trim()),
    email: emailProblem(field(request, 'email').trim()),
    password: passwordProblem(field(request, 'password'))
  }
}

/** Resolves to no id if the address is taken. A real product would first mail a link to it, to prove whose it is. */
async function createUser (request: FastifyRequest): Promise<string | undefined> {
  const [user] = await request.server.tenancy.central.db.insert(users).values({
    name: field(request, 'userName').trim(),
    email: field(request, 'email').trim().toLowerCase(),
    passwordHash: await hashPassword(field(request, 'password'))
  }).onConflictDoNothing().returning()
  return user?.id
}

function showSignup (reply: FastifyReply, problems?: Problems): FastifyReply {
  const domain = new URL(reply.server.tenancy.central.url()).hostname
  return render(reply, 'central/signup', { title: 'Create a workspace', problems, domain })
}

function showJoin (reply: FastifyReply, problems?: Problems): FastifyReply {
  return render(reply, 'central/join', { title: 'Create an account', problems })
}
