import { index, integer, text } from 'drizzle-orm/pg-core'
import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantDatabase from 'fastify-tenancy/database'
import { tenantTable } from 'fastify-tenancy/drizzle'
import { postgresStore } from 'fastify-tenancy/stores/postgres'

export const PROJECTS = 4
export const TASKS = 5

const columns = { projectId: integer('project_id').notNull(), title: text().notNull() }

export const byHand = tenantTable('by_hand', columns, {
  extra: (table) => [index().on(table.tenantId, table.projectId)]
})
export const required = tenantTable('required', columns, {
  contexts: { project: { column: 'projectId', required: true } }
})
export const optional = tenantTable('optional', columns, { contexts: { project: 'projectId' } })

export async function openProjects (url: string, migrations: string): Promise<FastifyInstance> {
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['bench.test'], store: postgresStore({ url }) })
  await app.register(tenantDatabase, { url, migrations, isolation: 'row' })
  return app
}
