import { index, integer, serial, text } from 'drizzle-orm/pg-core'
import { tenantPrimaryKey, tenantTable } from 'fastify-tenancy/drizzle'

const entry = { key: integer().notNull(), value: text().notNull() }

export const notes = tenantTable('notes', entry, { extra: (table) => [tenantPrimaryKey(table.key)] })
export const customers = tenantTable('customers', entry, {
  sharing: true,
  extra: (table) => [tenantPrimaryKey(table.key)]
})
export const tasks = tenantTable('tasks', { ...entry, projectId: integer('project_id').notNull() }, {
  contexts: { project: { column: 'projectId', required: true } },
  extra: (table) => [tenantPrimaryKey(table.projectId, table.key)]
})
export const events = tenantTable('events', { ...entry, number: serial(), updates: integer().notNull().default(0) }, {
  extra: (table) => [index().on(table.tenantId, table.key)]
})
