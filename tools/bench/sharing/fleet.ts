import { integer, text } from 'drizzle-orm/pg-core'
import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantDatabase from 'fastify-tenancy/database'
import { tenantPrimaryKey, tenantTable } from 'fastify-tenancy/drizzle'
import { postgresStore } from 'fastify-tenancy/stores/postgres'

export const FAMILY = 100
export const CUSTOMERS = 20

export const customers = tenantTable(
  'customers',
  { id: integer().notNull(), name: text().notNull() },
  { sharing: true, extra: (table) => [tenantPrimaryKey(table.id)] }
)

/** As long as the default ids, since the whole list travels with each statement. */
export const idOf = (index: number): string => `00000000-0000-4000-8000-${String(index).padStart(12, '0')}`
export const ownerOf = (index: number): number => index - index % FAMILY

export async function openFamilies (url: string, migrations: string): Promise<FastifyInstance> {
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['bench.test'], store: postgresStore({ url }) })
  await app.register(tenantDatabase, { url, migrations, isolation: 'row' })
  await app.ready()
  return app
}
