// No query here names a tenant: request.tenancy.db reaches only this tenant's rows, wherever they are kept.
import { eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { errors } from 'fastify-tenancy'
import { attachments, projects } from '../../db/schema.js'
import { redirectWith } from '../../flash.js'
import { byId, field, idFor, lineProblem, type ById, type Problems } from '../../forms.js'
import { confirm, render } from '../../pages.js'
import { ifFull, noRoomFor, recount } from '../../plans.js'
import { forgetSummary, summaryOf } from '../../summary.js'

const GONE = 'That project is no longer here, so there was nothing to delete.'

export default async function overview (app: FastifyInstance): Promise<void> {
  app.get('/', async (_request, reply) => await showOverview(reply))

  app.post('/projects', async (request, reply) => {
    const { db, usage, url } = request.tenancy
    const name = field(request, 'name').trim()
    const problem = lineProblem(name)
    if (problem !== undefined) return await showOverview(reply.code(400), { name: problem })

    const id = idFor(request, name)
    const outcome = await db.transaction(async (tx) => {
      await recount(request.tenancy, tx, 'projects')
      const [added] = await tx.insert(projects).values({ id, name }).onConflictDoNothing().returning()
      if (added === undefined) return await tx.$count(projects, eq(projects.id, id)) > 0 ? 'repeated' : 'taken'
      // Past the quota this throws, which rolls the insert back.
      await usage.add('projects')
      return 'added'
    }).catch(ifFull)
    if (outcome === 'full') return await showOverview(reply.code(429), { name: noRoomFor('another project') })
    if (outcome === 'taken') {
      return await showOverview(reply.code(409), { name: `There is already a project called ${name}` })
    }
    await forgetSummary(request)
    const message = outcome === 'added' ? `Added the project ${name}.` : `${name} was added already.`
    return await redirectWith(reply, url(`/projects/${id}`), message)
  })

  app.get<ById>('/projects/:id/delete', byId, async ({ params: { id }, tenancy: { db, url } }, reply) => {
    const [project] = await db.select().from(projects).where(eq(projects.id, id))
    if (project === undefined) return await redirectWith(reply, url('/'), GONE)
    return await confirm(reply, {
      title: `Delete the project ${project.name}?`,
      message: 'Its tasks and files are deleted with it. This cannot be undone.',
      button: 'Delete project',
      cancel: url(`/projects/${id}`)
    })
  })

  app.post<ById>('/projects/:id/delete', byId, async (request, reply) => {
    const { db, storage, url, withContext } = request.tenancy
    const { id } = request.params
    // Attachments can be reached only with their project as the context.
    const deleted = await withContext({ project: id }, async () => await db.transaction(async (tx) => {
      // The lock keeps an upload from adding a file meanwhile. Tasks go with the project, by their foreign key.
      await tx.select().from(projects).where(eq(projects.id, id)).for('update')
      const files = await tx.delete(attachments).returning()
      const [project] = await tx.delete(projects).where(eq(projects.id, id)).returning()
      await recount(request.tenancy, tx, 'projects')
      // Before the commit, so that a failure leaves a project to delete again, and no file that nothing lists.
      for (const file of files) await storage.delete(`attachments/${file.id}`)
      return project
    })).catch((error: unknown) => {
      if (!(error instanceof errors.FST_TENANCY_CONTEXT_NOT_FOUND)) throw error
    })
    await forgetSummary(request)
    return await redirectWith(reply, url('/'), deleted ? `Deleted the project ${deleted.name}.` : GONE)
  })
}

async function showOverview (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  const descendants = await reply.server.tenancy.tenants.descendants(reply.request.tenancy.tenant.id)
  const branches = descendants.filter(({ status }) => status === 'active')
  return await render(reply, 'workspace/overview', {
    title: 'Projects',
    problems,
    projects: await summaryOf(reply.request),
    branches
  })
}
