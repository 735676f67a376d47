import { relations } from 'drizzle-orm'
import {
  bigint,
  boolean,
  customType,
  integer,
  jsonb,
  numeric,
  pgEnum,
  pgTable,
  text,
  timestamp
} from 'drizzle-orm/pg-core'
import { tenantForeignKey, tenantTable, tenantUnique } from '../../plugins/drizzle.js'

const bytes = customType({ dataType: () => 'bytea' })

export const plans = pgTable('plans', { name: text().primaryKey(), seats: integer().notNull() })
export const priority = pgEnum('priority', ['low', 'high'])

export const projects = tenantTable('projects', {
  id: integer().primaryKey().generatedByDefaultAsIdentity(),
  name: text().notNull(),
  plan: text().references(() => plans.name)
}, { extra: (table) => [tenantUnique(table.name)] })

export const tasks = tenantTable(
  'tasks',
  {
    id: integer().primaryKey().generatedByDefaultAsIdentity(),
    projectId: integer('project_id').notNull(),
    priority: priority().notNull().default('low'),
    history: priority().array(),
    details: jsonb(),
    due: timestamp({ withTimezone: true }),
    done: boolean(),
    cost: numeric(),
    big: bigint({ mode: 'bigint' }),
    file: bytes()
  },
  {
    extra: (table) => [
      tenantForeignKey({ columns: [table.projectId], foreignColumns: [projects.id], onDelete: 'restrict' })
    ]
  }
)

export const projectRelations = relations(projects, ({ many }) => ({ tasks: many(tasks) }))
export const taskRelations = relations(tasks, ({ one }) => ({
  project: one(projects, { fields: [tasks.projectId], references: [projects.id] })
}))
