import { sql } from 'drizzle-orm'
import { customType, index, integer, jsonb, numeric, pgEnum, text } from 'drizzle-orm/pg-core'
import { tenantPrimaryKey, tenantTable } from 'fastify-tenancy/drizzle'

const tsvector = customType<{ data: string }>({ dataType: () => 'tsvector' })

export const status = pgEnum('status', ['open', 'closed', 'archived', 'disputed'])

export const items = tenantTable('items', {
  id: integer().notNull(),
  doc: jsonb(),
  words: tsvector(),
  title: text(),
  email: text(),
  status: status(),
  price: numeric()
}, {
  extra: (table) => [
    tenantPrimaryKey(table.id),
    index('by_doc').using('gin', table.doc),
    index('by_words').using('gin', table.words),
    index('by_email').on(table.tenantId, sql`lower(${table.email})`),
    index('by_status').on(table.tenantId, table.status),
    index('by_price').on(table.tenantId, table.price)
  ]
})
