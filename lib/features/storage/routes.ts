import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { PluginApi, RouteTenancy, Scope } from '../../core/plugin-api/index.js'
import { tenantNotFound } from '../../shared/errors.js'
import type { TenantKey } from '../../shared/tenant.js'
import { decodeId } from '../../shared/url-ids.js'
import { UNCACHED } from './asset-headers.js'
import { fileNotFound } from './keys.js'
import type { Mount } from './mount.js'
import { sendAsset } from './send-asset.js'
import type { SignedUrls } from './signed-urls.js'

type Handler = (request: FastifyRequest, reply: FastifyReply, path: string) => Promise<unknown>

function readWildcard (request: FastifyRequest): string {
  return (request.params as { '*': string })['*']
}

function firstPart (path: string): string {
  return path.split('/', 1)[0] ?? ''
}

function otherParts (path: string): string {
  return path.replace(/^[^/]*\/?/, '')
}

// The id shares the wildcard with the key, because it can be longer than the router lets a parameter be.
function identify (request: FastifyRequest): TenantKey {
  const id = decodeId(firstPart(readWildcard(request)))
  if (id === undefined) throw tenantNotFound()
  return { by: 'id', value: id }
}

function addRoute (app: FastifyInstance, prefix: string, tenancy: RouteTenancy, handle: Handler): void {
  app.route({
    // Fastify's own HEAD route would read the whole file, only to drop it.
    method: ['GET', 'HEAD'],
    url: `${prefix}/*`,
    config: { tenancy },
    handler: (request, reply) => handle(request, reply, readWildcard(request))
  })
}

export function addAssetRoutes (app: FastifyInstance, api: PluginApi, mount: Mount, prefix: string): void {
  const byId = api.routes.config({
    identify (request) {
      // If the app identifies tenants only by host, this route is not needed, and would serve uploads from the central
      // origin.
      if (!api.routes.identifiesWithoutHost()) throw tenantNotFound()
      return identify(request)
    }
  })
  addRoute(app, prefix, api.routes.config(), (request, reply, key) =>
    sendAsset(request, reply, { mount, scope: request.tenancy, key })
  )
  addRoute(app, `${prefix}-of`, byId, (request, reply, path) =>
    sendAsset(request, reply, { mount, scope: request.tenancy, key: otherParts(path) })
  )
  addRoute(app, `${prefix}-central`, api.routes.config({ mode: false }), (request, reply, key) =>
    sendAsset(request, reply, { mount, scope: null, key })
  )
}

export function addSignedRoutes (
  app: FastifyInstance,
  api: PluginApi,
  mounts: ReadonlyMap<string, Mount>,
  urls: SignedUrls,
  prefix: string
): void {
  async function send (
    request: FastifyRequest,
    reply: FastifyReply,
    scope: Scope | null,
    path: string
  ): Promise<unknown> {
    const [disk, key] = [firstPart(path), otherParts(path)]
    reply.header('cache-control', UNCACHED)
    const disposition = urls.check({ scope, disk, key }, request.query)
    const mount = mounts.get(disk)
    if (mount === undefined) throw fileNotFound(key)
    return await sendAsset(request, reply, { mount, scope, key, disposition })
  }

  addRoute(app, prefix, api.routes.config({ identify }), (request, reply, path) =>
    send(request, reply, request.tenancy, otherParts(path))
  )
  addRoute(app, `${prefix}-central`, api.routes.config({ mode: 'central' }), (request, reply, path) =>
    send(request, reply, null, path)
  )
}
