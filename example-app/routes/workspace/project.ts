// No query here names a tenant or a project. The project is the context, so Postgres shows only its rows, and labels
// new ones.
import { eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { useContext } from 'fastify-tenancy/context'
import { attachments, tasks } from '../../db/schema.js'
import { byId, field, lineProblem, type ById, type Problems } from '../../forms.js'
import { render } from '../../pages.js'
import { showMissing } from '../../refusals.js'
import { MAX_UPLOAD_BYTES, upload } from '../../uploads.js'

export default async function project (app: FastifyInstance): Promise<void> {
  app.addHook('preHandler', useContext({ project: 'require' }))

  app.get('/', async (_request, reply) => await showProject(reply))

  app.post('/tasks', async (request, reply) => {
    const { db, cache } = request.tenancy
    const title = field(request, 'title').trim()
    const problem = lineProblem(title)
    if (problem !== undefined) return await showProject(reply.code(400), { title: problem })
    await db.insert(tasks).values({ title })
    await cache.delete('summary')
    return await backToProject(reply)
  })

  app.post<ById>('/tasks/:id', byId, async (request, reply) => {
    const { db, cache } = request.tenancy
    const [task] = await db
      .update(tasks)
      .set({ done: field(request, 'done') === 'true' })
      .where(eq(tasks.id, request.params.id))
      .returning()
    if (task === undefined) return await showMissing(reply)
    await cache.delete('summary')
    return await backToProject(reply)
  })

  app.post('/attachments', async (request, reply) => {
    const { db, storage } = request.tenancy
    const file = upload(request, 'file')
    if (file === undefined || lineProblem(file.name, 200) !== undefined) {
      return await showProject(reply.code(400), { file: 'Choose a file whose name has up to 200 characters' })
    }
    if (file.content.length > MAX_UPLOAD_BYTES) {
      return await showProject(reply.code(413), { file: 'A file may be at most 2 MB' })
    }
    // On the private disk, under a name of our own. The file goes first, so that no row ever lacks one.
    const id = crypto.randomUUID()
    await storage.put(`attachments/${id}`, file.content)
    await db.insert(attachments).values({ id, name: file.name, size: file.content.length })
    return await backToProject(reply)
  })

  app.get<ById>('/attachments/:id', byId, async ({ params, tenancy: { db, storage } }, reply) => {
    const [file] = await db.select().from(attachments).where(eq(attachments.id, params.id))
    if (file === undefined) return await showMissing(reply)
    const content = await storage.stream(`attachments/${file.id}`)
    const name = encodeURIComponent(file.name)
      .replace(/['()*]/g, (character) => `%${character.charCodeAt(0).toString(16)}`)
    // Always a download: shown in the browser, an uploaded page would run with its reader's login.
    return await reply.headers({
      'content-type': 'application/octet-stream',
      'content-disposition': `attachment; filename*=UTF-8''${name}`,
      'x-content-type-options': 'nosniff',
      'cache-control': 'no-store'
    }).send(content)
  })
}

function backToProject (reply: FastifyReply): FastifyReply {
  const { url, context } = reply.request.tenancy
  return reply.redirect(url(`/projects/${context.project?.id}`), 303)
}

async function showProject (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  const { db, context: { project } } = reply.request.tenancy
  return await render(reply, 'workspace/project', {
    title: project?.name ?? '',
    section: 'Projects',
    problems,
    project,
    tasks: await db.select().from(tasks).orderBy(tasks.createdAt),
    attachments: await db.select().from(attachments).orderBy(attachments.name)
  })
}
