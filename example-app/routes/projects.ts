// No query here names a tenant: request.tenancy.db reaches only this tenant's rows, wherever they are kept.
import { eq } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { useContext } from 'fastify-tenancy/context'
import { projects, tasks } from '../db/schema.js'
import { html } from '../html.js'
import { idSchema, lineProblem, MAX_LINE } from '../input.js'
import { errorNote, sendPage } from '../page.js'
import { showMissing } from '../refusals.js'

const inProject = useContext({ project: 'require' })

const text = { type: 'string', default: '' }
const byId = { params: { type: 'object', properties: { id: idSchema } } }
const byProject = { params: { type: 'object', properties: { project: idSchema } } }
const newProject = { body: { type: 'object', properties: { name: text } } }
const newTask = { body: { type: 'object', required: ['projectId'], properties: { projectId: idSchema, title: text } } }

export default async function projectRoutes (app: FastifyInstance): Promise<void> {
  app.get('/projects', async (_request, reply) => await showProjects(reply))

  app.post<{ Body: { name: string } }>('/projects', { schema: newProject }, async ({ body, tenancy: { db, url } }, reply) => {
    const name = body.name.trim()
    const problem = lineProblem('name', name)
    if (problem !== undefined) return await showProjects(reply.code(400), problem)
    const [project] = await db.insert(projects).values({ name }).onConflictDoNothing().returning()
    if (project === undefined) return await showProjects(reply.code(409), `There is already a project called ${name}`)
    return reply.redirect(url(`/projects/${project.id}`), 303)
  })

  app.get('/projects/:project', { schema: byProject, preHandler: inProject }, async (_request, reply) => await showProject(reply))

  app.post<{ Body: { title: string } }>('/tasks', { schema: newTask, preHandler: inProject }, async ({ body, tenancy: { db, url, context } }, reply) => {
    const title = body.title.trim()
    const problem = lineProblem('title', title)
    if (problem !== undefined) return await showProject(reply.code(400), problem)
    await db.insert(tasks).values({ title })
    return reply.redirect(url(`/projects/${context.project?.id}`), 303)
  })

  app.post<{ Params: { id: string } }>('/tasks/:id/done', { schema: byId }, async ({ params, tenancy: { db, url } }, reply) => {
    const [task] = await db.update(tasks).set({ done: true }).where(eq(tasks.id, params.id)).returning()
    return task === undefined ? showMissing(reply, 'task') : reply.redirect(url(`/projects/${task.projectId}`), 303)
  })
}

async function showProjects (reply: FastifyReply, problem?: string): Promise<FastifyReply> {
  const { db, url } = reply.request.tenancy
  const all = await db.select().from(projects).orderBy(projects.name)
  return sendPage(reply, 'Projects', html`
    <ul>${all.map(({ id, name }) => html`<li><a href="${url(`/projects/${id}`)}">${name}</a></li>`)}</ul>
    <form method="post" action="${url('/projects')}">
      <label for="name">New project</label>
      <input id="name" name="name" maxlength="${MAX_LINE}" required>
      ${errorNote(problem)}
      <button>Add</button>
    </form>
    <form method="post" action="${url('/export')}"><button>Export as JSON</button></form>`)
}

async function showProject (reply: FastifyReply, problem?: string): Promise<FastifyReply> {
  const { db, url, context: { project } } = reply.request.tenancy
  if (project === null) return showMissing(reply, 'project')
  // No filter here either: the project is the context, so these are its tasks.
  const rows = (await db.select().from(tasks).orderBy(tasks.createdAt)).map((task) => html`
    <tr>
      <td>${task.title}</td>
      <td>${task.done ? 'Done' : html`<form method="post" action="${url(`/tasks/${task.id}/done`)}"><button>Tick off</button></form>`}</td>
    </tr>`)
  return sendPage(reply, project.name, html`
    <table>${rows}</table>
    <form method="post" action="${url('/tasks')}">
      <input type="hidden" name="projectId" value="${project.id}">
      <label for="title">New task</label>
      <input id="title" name="title" maxlength="${MAX_LINE}" required>
      ${errorNote(problem)}
      <button>Add</button>
    </form>`)
}
