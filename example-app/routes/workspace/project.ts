// No query here names a tenant or a project. The project is the context, so Postgres shows only its rows, and labels
// new ones.
import { eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { errors } from 'fastify-tenancy'
import { useContext } from 'fastify-tenancy/context'
import { attachments, tasks } from '../../db/schema.js'
import { redirectWith } from '../../flash.js'
import { byId, field, idFor, lineProblem, type ById, type Problems } from '../../forms.js'
import { confirm, render } from '../../pages.js'
import { ifFull, noRoomFor } from '../../plans.js'
import { showMissing } from '../../refusals.js'
import { forgetSummary } from '../../summary.js'
import { MAX_UPLOAD_BYTES, upload } from '../../uploads.js'

const FOREIGN_KEY_VIOLATION = '23503'
const gone = (what: string): string => `That ${what} is no longer here, so there was nothing to delete.`

export default async function project (app: FastifyInstance): Promise<void> {
  app.addHook('preHandler', useContext({ project: 'require' }))

  // Someone deleted the project while a task or a file was being added.
  app.setErrorHandler<Error>((error) => {
    throw Object(error.cause).code === FOREIGN_KEY_VIOLATION ? new errors.FST_TENANCY_CONTEXT_NOT_FOUND() : error
  })

  app.get('/', async (_request, reply) => await showProject(reply))
  await app.register(taskRoutes, { prefix: '/tasks' })
  await app.register(fileRoutes, { prefix: '/attachments' })
}

async function taskRoutes (app: FastifyInstance): Promise<void> {
  app.post('/', async (request, reply) => {
    const title = field(request, 'title').trim()
    const problem = lineProblem(title)
    if (problem !== undefined) return await showProject(reply.code(400), { title: problem })
    const id = idFor(request, title)
    const [added] = await request.tenancy.db.insert(tasks).values({ id, title }).onConflictDoNothing().returning()
    await forgetSummary(request)
    return await redirectWith(reply, here(reply), added ? `Added the task ${title}.` : `${title} was added already.`)
  })

  // The form sends the new state and not "toggle", so sending it twice changes nothing more.
  app.post<ById>('/:id', byId, async (request, reply) => {
    const [task] = await request.tenancy.db
      .update(tasks)
      .set({ done: field(request, 'done') === 'true' })
      .where(eq(tasks.id, request.params.id))
      .returning()
    if (task === undefined) return await showMissing(reply)
    await forgetSummary(request)
    // Back to the task, which may be far down the list.
    return await reply.redirect(`${here(reply)}#task-${task.id}`, 303)
  })

  app.get<ById>('/:id/delete', byId, async ({ params, tenancy: { db } }, reply) => {
    const [task] = await db.select().from(tasks).where(eq(tasks.id, params.id))
    if (task === undefined) return await redirectWith(reply, here(reply), gone('task'))
    return await confirm(reply, { title: `Delete the task ${task.title}?`, button: 'Delete task', cancel: here(reply) })
  })

  app.post<ById>('/:id/delete', byId, async (request, reply) => {
    const [task] = await request.tenancy.db.delete(tasks).where(eq(tasks.id, request.params.id)).returning()
    await forgetSummary(request)
    return await redirectWith(reply, here(reply), task ? `Deleted the task ${task.title}.` : gone('task'))
  })
}

async function fileRoutes (app: FastifyInstance): Promise<void> {
  app.post('/', async (request, reply) => {
    const { db, storage } = request.tenancy
    const file = upload(request, 'file')
    if (file === undefined || lineProblem(file.name, 200) !== undefined) {
      return await showProject(reply.code(400), { file: 'Choose a file whose name has up to 200 characters' })
    }
    const { name, content } = file
    if (content.length > MAX_UPLOAD_BYTES) {
      return await showProject(reply.code(413), { file: 'A file may be at most 2 MB' })
    }
    const row = { id: idFor(request, name, content), name, size: content.length }
    const added = await db.transaction(async (tx) => {
      const [added] = await tx.insert(attachments).values(row).onConflictDoNothing().returning()
      // On the private disk, under a name of our own. Past the plan's storageBytes this throws, and no row is left.
      if (added) await storage.put(`attachments/${row.id}`, content)
      return added
    }).catch(ifFull)
    if (added === 'full') return await showProject(reply.code(429), { file: noRoomFor('this file') })
    return await redirectWith(reply, here(reply), added ? `Uploaded ${name}.` : `${name} was uploaded already.`)
  })

  app.get<ById>('/:id', byId, async ({ params, tenancy: { db, storage } }, reply) => {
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

  app.get<ById>('/:id/delete', byId, async ({ params, tenancy: { db } }, reply) => {
    const [file] = await db.select().from(attachments).where(eq(attachments.id, params.id))
    if (file === undefined) return await redirectWith(reply, here(reply), gone('file'))
    return await confirm(reply, { title: `Delete the file ${file.name}?`, button: 'Delete file', cancel: here(reply) })
  })

  app.post<ById>('/:id/delete', byId, async ({ params, tenancy: { db, storage } }, reply) => {
    const file = await db.transaction(async (tx) => {
      const [file] = await tx.delete(attachments).where(eq(attachments.id, params.id)).returning()
      if (file) await storage.delete(`attachments/${file.id}`)
      return file
    })
    return await redirectWith(reply, here(reply), file ? `Deleted the file ${file.name}.` : gone('file'))
  })
}

function here ({ request: { tenancy: { url, context } } }: FastifyReply): string {
  return url(`/projects/${context.project?.id}`)
}

async function showProject (reply: FastifyReply, problems?: Problems): Promise<FastifyReply> {
  const { db, context: { project } } = reply.request.tenancy
  return await render(reply, 'workspace/project', {
    title: project?.name ?? '',
    section: 'Projects',
    problems,
    project,
    tasks: await db.select().from(tasks).orderBy(tasks.createdAt, tasks.id),
    attachments: await db.select().from(attachments).orderBy(attachments.name, attachments.id)
  })
}
