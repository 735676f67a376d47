import type { FastifyInstance } from 'fastify'
import type { Scope } from 'fastify-tenancy'
import { render } from '../../pages.js'

const KEY = 'exports/projects.json'

/** The same function serves a request and a job, since each hands it the tenant's scope. */
export async function exportProjects ({ db, storage }: Scope): Promise<void> {
  await storage.put(KEY, JSON.stringify(await db.query.projects.findMany({ with: { tasks: true } }), null, 2))
}

export default async function exportRoutes (
  app: FastifyInstance,
  { hasWorker }: { hasWorker: boolean }
): Promise<void> {
  app.post('/export', async ({ tenancy }, reply) => {
    if (hasWorker) await tenancy.queue('exports').add('projects', {})
    else await exportProjects(tenancy)
    const message = hasWorker ? 'A worker is making your export.' : 'Your export is made.'
    return await render(reply.code(202), 'notice', { title: 'Export', message, download: tenancy.url('/export') })
  })

  app.get('/export', async ({ tenancy: { storage } }, reply) => {
    if (!await storage.exists(KEY)) {
      return await render(reply.code(404), 'notice', {
        title: 'No export yet',
        message: 'Ask for one on the projects page, or reload in a moment.'
      })
    }
    const content = await storage.stream(KEY)
    return await reply
      .type('application/json')
      .headers({ 'content-disposition': 'attachment; filename="projects.json"', 'cache-control': 'no-store' })
      .send(content)
  })
}
