import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantQueue, { type Queue } from 'fastify-tenancy/queue'

export const QUEUE = 'bench'

export async function buildApp (port: number, tenantIds: readonly string[]): Promise<FastifyInstance> {
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['localhost'] })
  await app.register(tenantQueue, { connection: { host: '127.0.0.1', port }, timeout: 20_000 })
  for (const id of tenantIds) await app.tenancy.tenants.create({ id })
  return app
}

export async function queueOf (app: FastifyInstance, tenantId: string): Promise<Queue<number>> {
  return await app.tenancy.run(tenantId, (scope) => scope.queue<number>(QUEUE))
}
