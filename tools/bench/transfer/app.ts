import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantPostgres from 'fastify-tenancy/postgres'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import tenantTransfer from 'fastify-tenancy/transfer'

export async function openApp (url: string, migrations: string, canTransfer = true): Promise<FastifyInstance> {
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['bench.test'], store: postgresStore({ url }) })
  await app.register(tenantPostgres, { url, migrations, statementTimeout: 0 })
  if (canTransfer) await app.register(tenantTransfer)
  await app.ready()
  return app
}
