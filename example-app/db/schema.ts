import { relations } from 'drizzle-orm'
import { boolean, index, text, timestamp, uuid } from 'drizzle-orm/pg-core'
import { tenantForeignKey, tenantTable, tenantUnique } from 'fastify-tenancy/drizzle'

// tenantTable is pgTable with a tenant column and its policies, so the same tables serve all three isolation modes.
export const projects = tenantTable('projects', {
  id: uuid().primaryKey().defaultRandom(),
  name: text().notNull()
}, {
  // With .unique(), only one tenant could have a project of each name.
  extra: (table) => [tenantUnique(table.name)]
})

export const tasks = tenantTable('tasks', {
  id: uuid().primaryKey().defaultRandom(),
  projectId: uuid('project_id').notNull(),
  title: text().notNull(),
  done: boolean().notNull().default(false),
  createdAt: timestamp('created_at', { withTimezone: true }).notNull().defaultNow()
}, {
  // While a project is the context, queries see only its tasks, and new tasks get its id.
  contexts: { project: 'projectId' },
  extra: (table) => [
    // Postgres checks foreign keys past all policies, so .references() would accept another tenant's project.
    tenantForeignKey({ columns: [table.projectId], foreignColumns: [projects.id], onDelete: 'cascade' }),
    index().on(table.tenantId, table.projectId)
  ]
})

export const projectRelations = relations(projects, ({ many }) => ({ tasks: many(tasks) }))

export const taskRelations = relations(tasks, ({ one }) => ({
  project: one(projects, { fields: [tasks.projectId], references: [projects.id] })
}))
