import { index, integer, pgEnum, text } from 'drizzle-orm/pg-core'
import { tenantPrimaryKey, tenantTable } from 'fastify-tenancy/drizzle'

// Each schema has an enum type of its own, which is what keeps a prepared statement from serving them all.
export const priority = pgEnum('priority', ['low', 'normal', 'high', 'urgent'])

export const items = tenantTable('items', {
  id: integer().notNull(),
  title: text().notNull(),
  priority: priority().notNull()
}, { extra: (table) => [tenantPrimaryKey(table.id), index().on(table.tenantId, table.priority)] })
