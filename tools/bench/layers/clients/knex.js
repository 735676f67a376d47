import tenantPostgres from 'fastify-tenancy/postgres'
import Knex from 'knex'
import { openApp, setTenantSql } from './common.js'

const open = (connectionPool) => Knex({ client: 'pg', connectionPool })
const select = (knex, priority) => knex('items').select('id', 'title', 'priority').where({ priority })

export function plain (pool) {
  const knex = open(pool)
  return (tenantId, priority) => select(knex, priority).where({ tenant_id: tenantId })
}

export function recipe (pool) {
  const knex = open(pool)
  return (tenantId, priority) => knex.transaction(async (tx) => {
    await tx.raw(setTenantSql('?'), [tenantId])
    return await select(tx, priority)
  })
}

export async function scoped (url, options) {
  const { tenancy } = await openApp(url, tenantPostgres, options)
  const knex = open(tenancy.pg)
  return (tenantId, priority) => tenancy.run(tenantId, () => select(knex, priority))
}
