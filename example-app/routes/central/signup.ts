// Sending a form here twice does what sending it once does. That covers a double click, and a retry after a failure.
import { and, eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { errors, type Tenant } from 'fastify-tenancy'
import { enter, logIn } from '../../auth/logins.js'
import { hashPassword, passwordProblem, verifyPassword } from '../../auth/passwords.js'
import { memberships, users } from '../../db/central-schema.js'
import { emailProblem, field, hasProblems, lineProblem, type Problems } from '../../forms.js'
import { render } from '../../pages.js'

type Queries = Pick<FastifyInstance['tenancy']['central']['db'], 'select' | 'insert'>

const LOGS_IN = { config: { rateLimit: {}, acceptsOldForm: true } }
const EMAIL_TAKEN = { email: 'This address has an account. Log in first' }
const ADDRESS_TAKEN = { slug: 'This address is taken' }

export default async function signup (app: FastifyInstance): Promise<void> {
  const { central, tenants } = app.tenancy

  /** Only claims the address, so that the workspace has its admin before the slow part begins. */
  async function findOrCreateWorkspace (tx: Queries, request: FastifyRequest, userId: string): Promise<Tenant> {
    const [slug, name] = [field(request, 'slug'), field(request, 'name').trim()]
    // A real product would set the plan once it has been paid for.
    const data = { name, plan: field(request, 'plan') === 'pro' ? 'pro' : 'free' } as const
    // The second half of a double click waits here until the first has committed.
    await tx.select().from(users).where(eq(users.id, userId)).for('update')

    const holder = await tenants.findBySlug(slug)
    const [theirs] = await tx.select().from(memberships).where(
      and(eq(memberships.workspaceId, holder?.id ?? ''), eq(memberships.userId, userId), eq(memberships.role, 'admin'))
    )
    if (theirs && holder?.status === 'provisioning') return await tenants.update(holder.id, { data })
    if (theirs && holder?.status === 'active' && holder.data.name === name) return holder

    const id = crypto.randomUUID()
    await tx.insert(memberships).values({ workspaceId: id, userId, role: 'admin' })
    return await tenants.create({ id, slug, data }, { provision: false })
  }

  app.get('/signup', async (_request, reply) => await showSignup(reply))

  // A visitor gets an account and a workspace; someone who is logged in, one more workspace.
  app.post('/signup', LOGS_IN, async (request, reply) => {
    const login = field(request, 'email') === '' ? request.login : null
    const problems = { name: lineProblem(field(request, 'name').trim()), ...login === null && accountProblems(request) }
    if (hasProblems(problems)) return await showSignup(reply.code(400), problems)

    // Hashing is slow, so it comes before the transaction takes a connection.
    const passwordHash = login === null ? await hashPassword(field(request, 'password')) : ''
    let claim
    try {
      // In one transaction, so that a refused address leaves no account.
      claim = await central.db.transaction(async (tx) => {
        const userId = login?.userId ?? await findOrCreateUser(tx, request, passwordHash)
        return userId === undefined ? undefined : { userId, tenant: await findOrCreateWorkspace(tx, request, userId) }
      })
    } catch (error) {
      // The registry decides whether a slug is valid and free, and we put it in the user's words.
      if (error instanceof errors.FST_TENANCY_CONFLICT) return await showSignup(reply.code(409), ADDRESS_TAKEN)
      if (error instanceof errors.FST_TENANCY_INVALID) return await showSignup(reply.code(400), explainAddress(request))
      throw error
    }
    if (claim === undefined) return await showSignup(reply.code(409), EMAIL_TAKEN)

    const ticket = login ?? await logIn(reply, claim.userId)
    try {
      // It waits for another call that is setting up the same tenant, and skips the steps that are done.
      await tenants.provision(claim.tenant.id)
    } catch (err) {
      request.log.error({ err, tenantId: claim.tenant.id }, 'could not set up a workspace')
      return await reply.redirect('/workspaces?setup=failed', 303)
    }
    return await enter(reply, claim.tenant.id, ticket)
  })

  // An account alone, for someone whom an admin will add to a workspace.
  app.get('/join', async (_request, reply) => await showJoin(reply))

  app.post('/join', LOGS_IN, async (request, reply) => {
    const problems = accountProblems(request)
    if (hasProblems(problems)) return await showJoin(reply.code(400), problems)
    const userId = await findOrCreateUser(central.db, request, await hashPassword(field(request, 'password')))
    if (userId === undefined) return await showJoin(reply.code(409), EMAIL_TAKEN)
    await logIn(reply, userId)
    return await reply.redirect('/workspaces', 303)
  })
}

function explainAddress (request: FastifyRequest): Problems {
  return /^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$/i.test(field(request, 'slug').trim())
    ? { slug: 'This address is reserved' }
    : { slug: 'Use 1 to 63 letters, digits and hyphens, with no hyphen at either end' }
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
async function findOrCreateUser (
  db: Queries,
  request: FastifyRequest,
  passwordHash: string
): Promise<string | undefined> {
  const [email, name] = [field(request, 'email').trim().toLowerCase(), field(request, 'userName').trim()]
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
