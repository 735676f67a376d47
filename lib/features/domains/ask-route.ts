import type { FastifyInstance } from 'fastify'
import type { Kernel } from '../../core/kernel.js'
import { input, isObject } from '../../shared/checks.js'
import { isIpAddress, normalizeHost } from '../../shared/host.js'

/** A tenant that is suspended or in maintenance counts, because the page that says so needs a certificate too. */
async function isServed ({ settings: { central }, lookups }: Kernel, host: string | null): Promise<boolean> {
  if (host === null || isIpAddress(host)) return false
  if (central.has(host)) return true
  const entry = await lookups.find({ by: 'host', value: host })
  return entry !== null && entry.tenant.status !== 'deleted'
}

/** Adds the route that Caddy asks before it gets a certificate. Caddy takes any status but 2xx for a no. */
export function addAskRoute (app: FastifyInstance, kernel: Kernel, path: string): void {
  const config = { tenancy: kernel.routes.markAsPluginRoute({ mode: false }) }
  app.get(path, { config }, async (request, reply) => {
    const domain = isObject(request.query) ? request.query.domain : undefined
    if (typeof domain !== 'string') throw input.error('The query parameter domain', 'one host name', domain)
    const isAllowed = await isServed(kernel, normalizeHost(domain))
    return await reply.code(isAllowed ? 200 : 404).header('cache-control', 'no-store').send()
  })
}
