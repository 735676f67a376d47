import type { FastifyInstance, FastifyRequest } from 'fastify'
import { errors } from 'fastify-tenancy'
import { requireMember } from 'fastify-tenancy/accounts'
import { exportKey, makeExport } from '../../exports.js'
import { byId, idFor, type ById } from '../../forms.js'
import { render } from '../../pages.js'
import { ifFull } from '../../plans.js'
import { showSettings } from './settings-page.js'

export default async function exportRoutes (
  app: FastifyInstance,
  { hasWorker }: { hasWorker: boolean }
): Promise<void> {
  const { storage } = app.tenancy.central
  app.addHook('onRequest', requireMember({ roles: ['admin'] }))

  /** Resolves to false if there is no worker, or Redis is down. */
  async function enqueue ({ tenancy }: FastifyRequest, id: string): Promise<boolean> {
    if (!hasWorker) return false
    return await tenancy.queue('exports').add('export', {}, { jobId: id }).then(() => true, (error: unknown) => {
      if (!(error instanceof errors.FST_TENANCY_REDIS_UNAVAILABLE)) throw error
      return false
    })
  }

  async function stateOf ({ tenancy }: FastifyRequest, id: string): Promise<string> {
    const isReady = async (): Promise<boolean> => await storage.exists(exportKey(tenancy, id))
    if (await isReady()) return 'ready'
    if (!hasWorker) return 'gone'
    const state = await tenancy.queue('exports').getJob(id).then((job) => job?.getState()).catch(() => 'waiting')
    // The job may have finished since the first look.
    if (state === undefined || state === 'completed') return await isReady() ? 'ready' : 'gone'
    return state === 'failed' ? 'failed' : 'waiting'
  }

  app.get('/export', async ({ tenancy: { url } }, reply) => await reply.redirect(url('/settings')))

  app.post('/export', async (request, reply) => {
    const { tenancy } = request
    const id = idFor(request)
    if (await tenancy.usage.add('exports', 1, { idempotencyKey: id }).catch(ifFull) === 'full') {
      return await showSettings(reply.code(429), { export: "Today's exports are used up. There are more at 00:00 UTC" })
    }
    if (!await enqueue(request, id)) await makeExport(app, tenancy, id)
    return await reply.redirect(tenancy.url(`/export/${id}`), 303)
  })

  app.get<ById>('/export/:id', byId, async (request, reply) => {
    const { id } = request.params
    const state = await stateOf(request, id)
    if (state === 'waiting') reply.header('refresh', '1')
    if (state === 'gone') reply.code(404)
    return await render(reply, 'workspace/export', { title: 'Export', section: 'Settings', id, state })
  })

  app.get<ById>('/export/:id/download', byId, async ({ params: { id }, tenancy }, reply) => {
    const key = exportKey(tenancy, id)
    if (!await storage.exists(key)) return await reply.redirect(tenancy.url(`/export/${id}`))
    const content = await storage.stream(key)
    return await reply.headers({
      'content-type': 'application/gzip',
      'content-disposition': `attachment; filename="${tenancy.tenant.slug}.tar.gz"`,
      'cache-control': 'no-store'
    }).send(content)
  })
}
