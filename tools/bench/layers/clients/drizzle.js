import { and, eq, sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/node-postgres'
import { integer, pgTable, text } from 'drizzle-orm/pg-core'
import tenantDatabase from 'fastify-tenancy/database'
import { openApp, setTenantSql } from './common.js'

const items = pgTable('items', { tenantId: text('tenant_id'), id: integer(), title: text(), priority: text() })
const select = (db, where) =>
  db.select({ id: items.id, title: items.title, priority: items.priority }).from(items).where(where)
const [BEFORE_ID, AFTER_ID] = setTenantSql('?').split('?').map((part) => sql.raw(part))

export function plain (client) {
  const db = drizzle({ client })
  return (tenantId, priority) => select(db, and(eq(items.tenantId, tenantId), eq(items.priority, priority)))
}

export function recipe (client) {
  const db = drizzle({ client })
  return (tenantId, priority) => db.transaction(async (tx) => {
    await tx.execute(sql`${BEFORE_ID}${tenantId}${AFTER_ID}`)
    return await select(tx, eq(items.priority, priority))
  })
}

export async function scoped (url, options) {
  const { tenancy } = await openApp(url, tenantDatabase, options)
  return (tenantId, priority) => tenancy.run(tenantId, ({ db }) => select(db, eq(items.priority, priority)))
}
