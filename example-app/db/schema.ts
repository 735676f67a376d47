import { relations } from 'drizzle-orm'
import { boolean, index, integer, text, timestamp, uuid } from 'drizzle-orm/pg-core'
import { tenantForeignKey, tenantPrimaryKey, tenantTable, tenantUnique } from 'fastify-tenancy/drizzle'

// tenantTable is pgTable with a tenant column and its policies, so the same tables serve all three isolation modes.
export const projects = tenantTable('projects', {
  id: uuid().notNull().defaultRandom(),
  name: text().notNull()
}, {
  extra: (table) => [
    // With .primaryKey(), a clone of a row tenant would collide with the original.
    tenantPrimaryKey(table.id),
    // The foreign keys are older than that primary key, and depend on this constraint. A new table would not need it.
    tenantUnique(table.id),
    // With .unique(), only one tenant could have a project of each name.
    tenantUnique(table.name)
  ]
})

export const tasks = tenantTable('tasks', {
  id: uuid().notNull().defaultRandom(),
  projectId: uuid('project_id').notNull(),
  title: text().notNull(),
  done: boolean().notNull().default(false),
  createdAt: timestamp('created_at', { withTimezone: true }).notNull().defaultNow()
}, {
  // While a project is the context, queries see only its tasks, and new tasks get its id.
  contexts: { project: 'projectId' },
  extra: (table) => [
    tenantPrimaryKey(table.id),
    // Postgres checks foreign keys past all policies, so .references() would accept another tenant's project.
    tenantForeignKey({ columns: [table.projectId], foreignColumns: [projects.id], onDelete: 'cascade' }),
    index().on(table.tenantId, table.projectId)
  ]
})

export const attachments = tenantTable('attachments', {
  id: uuid().notNull().defaultRandom(),
  projectId: uuid('project_id').notNull(),
  name: text().notNull(),
  size: integer().notNull()
}, {
  // With required, a query outside any project is an error.
  contexts: { project: { column: 'projectId', required: true } },
  extra: (table) => [
    tenantPrimaryKey(table.id),
    tenantForeignKey({ columns: [table.projectId], foreignColumns: [projects.id] })
  ]
})

// The one table that a family reads together. Each tenant still changes only its own rows.
export const customers = tenantTable('customers', {
  id: uuid().notNull().defaultRandom(),
  name: text().notNull()
}, { sharing: true, extra: (table) => [tenantPrimaryKey(table.id)] })

export const projectRelations = relations(projects, ({ many }) => ({ tasks: many(tasks) }))

export const taskRelations = relations(tasks, ({ one }) => ({
  project: one(projects, { fields: [tasks.projectId], references: [projects.id] })
}))
