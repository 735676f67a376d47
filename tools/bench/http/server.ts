import Fastify, { type FastifyInstance, type FastifyRequest } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantContext from 'fastify-tenancy/context'
import { loadPeers } from '../peers.js'
import { serve } from '../server-process.js'
import { addHandWrittenHook, buildAccounts, keepTickAlive, type Account, type WithAccount } from './hook.js'
import { CENTRAL_DOMAIN, idOf, slugOf, TENANTS } from './tenants.js'

export type Contender = keyof typeof CONTENDERS

const indexes = Array.from({ length: TENANTS }, (_, index) => index)

const CONTENDERS = {
  async bare (app: FastifyInstance): Promise<void> {
    const id = idOf(0)
    app.get('/', async () => ({ id }))
  },

  async hook (app: FastifyInstance): Promise<void> {
    addHandWrittenHook(app)
    app.get('/', async (request) => ({ id: (request as WithAccount).account.id }))
  },

  async peer (app: FastifyInstance): Promise<void> {
    const accounts = buildAccounts()
    await app.register((await loadPeers()).fastifyMultitenant, {
      tenantIdentifierStrategies: [(request: FastifyRequest) => request.hostname],
      tenantConfigResolver: async (host: string) => accounts.get(host),
      resources: { id: async ({ tenantConfig }: { tenantConfig: Account }) => tenantConfig.id }
    })
    app.get('/', async (request) => ({ id: request.tenant?.id }))
  },

  async contexts (app: FastifyInstance): Promise<void> {
    await CONTENDERS.plugin(app, true)
  },

  async plugin (app: FastifyInstance, hasContexts: boolean = false): Promise<void> {
    // No entry is refreshed during a round, which is too short to give that its true share. `expiry` measures it.
    await app.register(tenancy, { centralDomains: [CENTRAL_DOMAIN], lookupCache: { ttl: 3_600_000 } })
    if (hasContexts) {
      await app.register(tenantContext, {
        contexts: { project: { key: () => undefined, resolve: () => undefined, id: ({ id }) => id } }
      })
    }
    for (const index of indexes) await app.tenancy.tenants.create({ id: idOf(index), slug: slugOf(index) })
    app.get('/', async (request) => ({ id: request.tenancy.tenant.id }))
  }
}

keepTickAlive()
const app = Fastify()
await CONTENDERS[process.argv[2] as Contender](app)
await serve(app, () => {
  const { user, system } = process.cpuUsage()
  return (user + system) / 1e6
})
