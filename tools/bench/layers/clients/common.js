// Each layer's file exports three ways to select a tenant's items: `plain` filters by hand on a node-postgres pool,
// `recipe` sets the tenant in a transaction on such a pool, and `scoped` uses this package.
import Fastify from 'fastify'
import tenancy from 'fastify-tenancy'
import { postgresStore } from 'fastify-tenancy/stores/postgres'

export const setTenantSql = (parameter) =>
  `select set_config('role', 'tenancy_row_postgres', true), set_config('tenancy.tenant_id', ${parameter}, true)`

export async function openApp (url, plugin, options) {
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['bench.test'], store: postgresStore({ url }) })
  await app.register(plugin, { url, isolation: 'row', ...options })
  return app
}
