import { index, integer, pgEnum, text } from 'drizzle-orm/pg-core'
import { tenantForeignKey, tenantPrimaryKey, tenantTable } from 'fastify-tenancy/drizzle'

export const kind = pgEnum('kind', ['draft', 'final'])

export const notes = tenantTable('notes', {
  id: integer().notNull(),
  parentId: integer('parent_id'),
  body: text().notNull(),
  kind: kind().notNull().default('draft')
}, {
  extra: (table) => [
    tenantPrimaryKey(table.id),
    index().on(table.tenantId, table.kind),
    tenantForeignKey({ columns: [table.parentId], foreignColumns: [table.id] })
  ]
})
