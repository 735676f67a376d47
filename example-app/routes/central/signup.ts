// Sending a form here twice does what sending it once does. That covers a double click, and a retry after a failure.
import { eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { errors, type Tenant, type TenantData } from 'fastify-tenancy'
import { logIn, loginLink } from '../../auth/logins.js'
import { hashPassword, passwordProblem, verifyPassword } from '../../auth/passwords.js'
import { memberships, users } from '../../db/central-schema.js'
import { addMember, listMembers } from '../../db/members.js'
import { emailProblem, field, hasProblems, lineProblem, type Problems } from '../../forms.js'
import { render } from '../../pages.js'
import { RESERVED_SLUGS } from '../../settings.js'

const LOGS_IN = { config: { rateLimit: {}, acceptsOldForm: true } }
const EMAIL_TAKEN = { email: 'This address has an account. Log in first' }
const ADDRESS_TAKEN = { slug: 'This address is taken' }

const lowerCase = (request: FastifyRequest, name: string): string => field(request, name).trim().toLowerCase()

export default async function signup (app: FastifyInstance): Promise<void> {
  const { central, tenants } = app.tenancy

  /** Takes the address, and leaves the slow setup for later. Resolves to no tenant if the address is someone else's. */
  async function findOrCreateWorkspace (userId: string, slug: string, data: TenantData): Promise<Tenant | undefined> {
    // The admin comes first, so that a crash cannot leave a workspace that holds an address and belongs to no one.
    const id = crypto.randomUUID()
    await addMember(app, id, userId, 'admin')
    try {
      return await tenants.create({ id, slug, data }, { provision: false })
    } catch (error) {
      if (!(error instanceof errors.FST_TENANCY_CONFLICT)) throw error
    }
    await central.db.delete(memberships).where(eq(memberships.workspaceId, id))

    // It may be this user's own, from the same form.
    const holder = await tenants.findBySlug(slug)
    const members = holder === null ? [] : await listMembers(app, holder.id)
    if (!members.some((member) => member.id === userId && member.role === 'admin')) return undefined
    if (holder?.status === 'provisioning') return await tenants.update(holder.id, { data })
    return holder?.status === 'active' && holder.data.name === data.name ? holder : undefined
  }

  app.get('/signup', async (_request, reply) => await showSignup(reply))

  // A visitor gets an account and a workspace; someone who is logged in, one more workspace.
  app.post('/signup', LOGS_IN, async (request, reply) => {
    const [name, slug, email] = [field(request, 'name').trim(), lowerCase(request, 'slug'), lowerCase(request, 'email')]
    const login = email === '' ? request.login : null
    const problems = { name: lineProblem(name), slug: slugProblem(slug), ...login === null && accountProblems(request) }
    if (hasProblems(problems)) return await showSignup(reply.code(400), problems)

    // A newcomer who asks for a taken address gets no account yet.
    const isTaken = await tenants.findBySlug(slug) !== null
    if (isTaken && login === null && await central.db.$count(users, eq(users.email, email)) === 0) {
      return await showSignup(reply.code(409), ADDRESS_TAKEN)
    }
    const userId = login?.userId ?? await findOrCreateUser(request)
    if (userId === undefined) return await showSignup(reply.code(409), EMAIL_TAKEN)
    // A real product would set the plan once it has been paid for.
    const plan = field(request, 'plan') === 'pro' ? 'pro' : 'free'
    const tenant = await findOrCreateWorkspace(userId, slug, { name, plan })
    if (tenant === undefined) return await showSignup(reply.code(409), ADDRESS_TAKEN)

    const ticket = login ?? await logIn(reply, userId)
    try {
      // It waits for another call that is setting up the same tenant, and skips the steps that are done.
      await tenants.provision(tenant.id)
    } catch (err) {
      request.log.error({ err, tenantId: tenant.id }, 'could not set up a workspace')
      return await reply.redirect('/workspaces?setup=failed', 303)
    }
    return await reply.redirect(await loginLink(app, tenant.id, ticket), 303)
  })

  // An account alone, for someone whom an admin will add to a workspace.
  app.get('/join', async (_request, reply) => await showJoin(reply))

  app.post('/join', LOGS_IN, async (request, reply) => {
    const problems = accountProblems(request)
    if (hasProblems(problems)) return await showJoin(reply.code(400), problems)
    const userId = await findOrCreateUser(request)
    if (userId === undefined) return await showJoin(reply.code(409), EMAIL_TAKEN)
    await logIn(reply, userId)
    return await reply.redirect('/workspaces', 303)
  })
}

function slugProblem (slug: string): string | undefined {
  // Browsers read a name that starts with xn-- as Punycode, which could imitate another workspace's address.
  if (RESERVED_SLUGS.includes(slug) || slug.startsWith('xn--')) return 'This address is reserved'
  const isValid = /^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$/.test(slug)
  return isValid ? undefined : 'Use 1 to 63 letters, digits and hyphens, with no hyphen at either end'
}

function accountProblems (request: FastifyRequest): Problems {
  return {
    userName: lineProblem(field(request, 'userName').trim()),
    email: emailProblem(field(request, 'email').trim()),
    password: passwordProblem(field(request, 'password'))
  }
}

/**
 * Resolves to no id if the address has an account with another password. A real product would first mail a link to the
 * address, to prove whose it is.
 */
async function findOrCreateUser (request: FastifyRequest): Promise<string | undefined> {
  const { db } = request.server.tenancy.central
  const [email, name] = [lowerCase(request, 'email'), field(request, 'userName').trim()]
  const passwordHash = await hashPassword(field(request, 'password'))
  const [created] = await db.insert(users).values({ email, name, passwordHash }).onConflictDoNothing().returning()
  if (created !== undefined) return created.id
  const [known] = await db.select().from(users).where(eq(users.email, email))
  return await verifyPassword(field(request, 'password'), known?.passwordHash) ? known?.id : undefined
}

function showSignup (reply: FastifyReply, problems?: Problems): FastifyReply {
  const domain = new URL(reply.server.tenancy.central.url()).hostname
  return render(reply, 'central/signup', { title: 'Create a workspace', problems, domain })
}

function showJoin (reply: FastifyReply, problems?: Problems): FastifyReply {
  return render(reply, 'central/join', { title: 'Create an account', problems })
}
