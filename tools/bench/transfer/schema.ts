import { bigint, boolean, index, integer, text, timestamp } from 'drizzle-orm/pg-core'
import { tenantForeignKey, tenantPrimaryKey, tenantTable } from 'fastify-tenancy/drizzle'

export const PROJECTS = 1000

export const projects = tenantTable('projects', {
  id: integer().notNull(),
  name: text().notNull()
}, { extra: (t) => [tenantPrimaryKey(t.id)] })

export const tasks = tenantTable('tasks', {
  id: bigint({ mode: 'number' }).generatedByDefaultAsIdentity(),
  project: integer().notNull(),
  title: text().notNull(),
  body: text(),
  edits: integer().notNull().default(0),
  done: boolean().notNull().default(false),
  created: timestamp({ withTimezone: true }).notNull().defaultNow()
}, {
  extra: (t) => [
    tenantPrimaryKey(t.id),
    tenantForeignKey({ columns: [t.project], foreignColumns: [projects.id], onDelete: 'cascade' }),
    index().on(t.tenantId, t.project)
  ]
})
