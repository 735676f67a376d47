import type { FastifyInstance } from 'fastify'
import type { Scope } from 'fastify-tenancy'
import { html } from '../html.js'
import { sendPage } from '../page.js'

const KEY = 'exports/projects.json'

/** The same function serves a request and a job, since each hands it the tenant's scope. */
export async function exportProjects ({ db, storage }: Scope): Promise<void> {
  await storage.put(KEY, JSON.stringify(await db.query.projects.findMany({ with: { tasks: true } }), null, 2))
}

export default async function exportRoutes (app: FastifyInstance, { hasWorker }: { hasWorker: boolean }): Promise<void> {
  app.post('/export', async ({ tenancy }, reply) => {
    if (hasWorker) await tenancy.queue('exports').add('projects', {})
    else await exportProjects(tenancy)
    return sendPage(reply.code(202), 'Export', html`
      <p>${hasWorker ? 'A worker is making your export.' : 'Your export is made.'} <a href="${tenancy.url('/export')}">Download it</a></p>`)
  })

  app.get('/export', async ({ tenancy: { storage } }, reply) => {
    if (!await storage.exists(KEY)) return sendPage(reply.code(404), 'No export yet', html`<p>Ask for one on the projects page, or reload in a moment.</p>`)
    return reply.type('application/json').header('content-disposition', 'attachment; filename="projects.json"').send(await storage.stream(KEY))
  })
}
