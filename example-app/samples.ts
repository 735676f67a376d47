// Demo data. The launcher leaves all of it out in production.
import { eq } from 'drizzle-orm'
import type { FastifyInstance } from 'fastify'
import { errors, type CreateTenantInput, type Scope, type Tenant } from 'fastify-tenancy'
import { hashPassword } from './auth/passwords.js'
import { users } from './db/central-schema.js'
import { addMember, listMembers } from './db/members.js'
import { customers, projects, tasks } from './db/schema.js'
import { DEMO_PASSWORD } from './settings.js'

// Browsers send every name under .localhost to this machine, so it can stand in for a customer's own domain.
const SAMPLES: ReadonlyArray<CreateTenantInput & { id: string }> = [
  { id: 'acme', data: { name: 'Acme', plan: 'pro' }, database: { isolation: 'database' } },
  {
    id: 'globex',
    domains: ['portal.globex-corp.localhost'],
    data: { name: 'Globex', plan: 'free', colour: '#0f766e' },
    database: { isolation: 'schema' }
  },
  { id: 'initech', data: { name: 'Initech', plan: 'free', colour: '#be123c' }, database: { isolation: 'row' } },
  // A family shares rows, so all of it has row isolation, which is this app's default.
  { id: 'bakery', sharing: 'shared', data: { name: 'Demo Bakery', plan: 'pro', colour: '#9a4b16', site: 'bakery' } },
  { id: 'bakery-north', parentId: 'bakery', sharing: 'inherit', data: { name: 'Bakery North', plan: 'free' } },
  { id: 'bakery-south', parentId: 'bakery', sharing: 'inherit', data: { name: 'Bakery South', plan: 'free' } }
]

const PROJECTS = {
  'Spring launch': ['Agree on the date', 'Write the announcement', 'Brief the support team', 'Send the newsletter'],
  'New website': ['Collect the photos', 'Draft the home page', 'Check it on a phone']
}

/** Creates the sample tenants and the demo logins once, and resolves to the samples that are active. */
export async function createSamples (app: FastifyInstance): Promise<Tenant[]> {
  const { tenants, run } = app.tenancy
  const active: Tenant[] = []
  for (const input of SAMPLES) {
    if (input.parentId != null && !active.some(({ id }) => id === input.parentId)) continue
    try {
      await run(await tenants.create(input), fill)
    } catch (error) {
      // An id stays taken after a rename, a deletion and even a purge, so a conflict means that there is nothing to do.
      if (!(error instanceof errors.FST_TENANCY_CONFLICT)) throw error
    }
    const tenant = await tenants.get(input.id)
    if (tenant?.status === 'active') active.push(tenant)
  }
  await createLogins(app)
  return active
}

async function fill ({ db, tenant }: Scope): Promise<void> {
  await db.insert(customers).values({ name: `First customer of ${tenant.data.name}` })
  for (const [name, titles] of Object.entries(PROJECTS)) {
    const projectId = crypto.randomUUID()
    await db.insert(projects).values({ id: projectId, name })
    for (const [index, title] of titles.entries()) {
      await db.insert(tasks).values({ projectId, title, done: index < titles.length - 2 })
    }
  }
}

async function createLogins (app: FastifyInstance): Promise<void> {
  const [ada, ben, cleo] = await Promise.all([
    demoUser(app, 'Ada'),
    demoUser(app, 'Ben'),
    demoUser(app, 'Cleo'),
    demoUser(app, 'Operator')
  ])
  // Not only the samples: a workspace that the command line made has no one to log in either.
  for await (const { id } of app.tenancy.tenants.all({ status: 'active' })) {
    if ((await listMembers(app, id)).length > 0) continue
    await addMember(app, id, id.startsWith('bakery') ? cleo : ada, 'admin')
    if (id === 'acme') await addMember(app, id, ben, 'member')
  }
}

async function demoUser ({ tenancy: { central: { db } } }: FastifyInstance, name: string): Promise<string> {
  const email = `${name.toLowerCase()}@example.com`
  const [known] = await db.select().from(users).where(eq(users.email, email))
  if (known !== undefined) return known.id
  const id = crypto.randomUUID()
  const passwordHash = await hashPassword(DEMO_PASSWORD)
  await db.insert(users).values({ id, email, name: `${name} Demo`, isOperator: name === 'Operator', passwordHash })
  return id
}

/** Every way in, to show them all. A real app needs only `scope.url()`, which picks one. */
export function describeSamples (samples: Tenant[], centralUrl: string): string[] {
  const onHost = (hostname: string): string => `  ${Object.assign(new URL(centralUrl), { hostname }).href}`
  return [
    ...samples.flatMap(({ slug, domains, data }) => [
      `${data.name}:`,
      onHost(`${slug}.${new URL(centralUrl).hostname}`),
      ...domains.map(onHost),
      `  ${centralUrl}t/${slug}`
    ]),
    '',
    `Demo logins, each with the password ${DEMO_PASSWORD}:`,
    '  ada@example.com       admin of Acme, Globex and Initech',
    '  ben@example.com       member of Acme',
    '  cleo@example.com      admin of the bakery and its branches',
    "  operator@example.com  the operator's console"
  ]
}
