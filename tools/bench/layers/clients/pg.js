import tenantPostgres from 'fastify-tenancy/postgres'
import { openApp, setTenantSql } from './common.js'

const SELECT = 'select id, title, priority from items where priority = $1'

export const plain = (pool) => async (tenantId, priority) =>
  (await pool.query(`${SELECT} and tenant_id = $2`, [priority, tenantId])).rows

export const recipe = (pool) => async (tenantId, priority) => {
  const client = await pool.connect()
  try {
    await client.query('begin')
    await client.query(setTenantSql('$1'), [tenantId])
    const { rows } = await client.query(SELECT, [priority])
    await client.query('commit')
    return rows
  } finally {
    client.release()
  }
}

export async function scoped (url, options) {
  const { tenancy } = await openApp(url, tenantPostgres, options)
  return (tenantId, priority) => tenancy.run(tenantId, async ({ pg }) => (await pg.query(SELECT, [priority])).rows)
}
