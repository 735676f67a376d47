import tenantPostgres from 'fastify-tenancy/postgres'
import { CompiledQuery, Kysely, PostgresDialect } from 'kysely'
import { openApp, setTenantSql } from './common.js'

const open = (pool) => new Kysely({ dialect: new PostgresDialect({ pool }) })
const select = (db, priority) =>
  db.selectFrom('items').select(['id', 'title', 'priority']).where('priority', '=', priority)

export function plain (pool) {
  const db = open(pool)
  return (tenantId, priority) => select(db, priority).where('tenant_id', '=', tenantId).execute()
}

export function recipe (pool) {
  const db = open(pool)
  return (tenantId, priority) => db.transaction().execute(async (tx) => {
    await tx.executeQuery(CompiledQuery.raw(setTenantSql('$1'), [tenantId]))
    return await select(tx, priority).execute()
  })
}

export async function scoped (url, options) {
  const { tenancy } = await openApp(url, tenantPostgres, options)
  const db = open(tenancy.pg)
  return (tenantId, priority) => tenancy.run(tenantId, () => select(db, priority).execute())
}
