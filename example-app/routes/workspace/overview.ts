// No query here names a tenant: request.tenancy.db reaches only this tenant's rows, wherever they are kept.
import { count, eq, sql } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply } from 'fastify'
import type { Scope } from 'fastify-tenancy'
import { projects, tasks } from '../../db/schema.js'
import { field, lineProblem, type Problems } from '../../forms.js'
import { render } from '../../pages.js'

interface Progress {
  id: string
  name: string
  total: number
  done: number
}

/** Every tenant uses the same key, and gets a value of its own. Whatever changes a project or a task deletes it. */
export async function summaryOf ({ db, cache }: Scope): Promise<Progress[]> {
  async function load (): Promise<Progress[]> {
    const done = count(sql`nullif(${tasks.done}, false)`)
    return await db
      .select({ id: projects.id, name: projects.name, total: count(tasks.id), done })
      .from(projects)
      .leftJoin(tasks, eq(tasks.projectId, projects.id))
      .groupBy(projects.tenantId, projects.id)
      .orderBy(projects.name)
  }
  return await cache.getOrSet('summary', load, { ttl: 60_000 })
}

export default async function overview (app: FastifyInstance): Promise<void> {
  app.get('/', async (_request, reply) => await showOverview(reply))

  app.post('/projects', async (request, reply) => {
    const { db, cache, url } = request.tenancy
    const name = field(request, 'name').trim()
    const problem = lineProblem(name)
    if (problem !== undefined) return await showOverview(reply.code(400), { name: problem })
    const [project] = await db.insert(projects).values({ name }).onConflictDoNothing().returning()
    if (project === undefined) {
      return await showOverview(reply.code(409), { name: `There is already a project called ${name}` })
    }
    await cache.delete('summary')
    return await reply.redirect(url(`/projects/${project.id}`), 303)
  })
}

async function showOverview (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  const scope = reply.request.tenancy
  const descendants = await reply.server.tenancy.tenants.descendants(scope.tenant.id)
  const branches = descendants.filter(({ status }) => status === 'active')
  return await render(reply, 'workspace/overview', {
    title: 'Projects',
    problems,
    projects: await summaryOf(scope),
    branches
  })
}
