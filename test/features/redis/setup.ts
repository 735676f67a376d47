import tenantRedis from '../../../plugins/redis.js'
import { buildApp } from '../../helpers/app.js'

/** An app with the plugin, and a scope's view for each of the tenants A and B. */
export async function redisApp (t, client, options = {}, core = {}) {
  const app = await buildApp(t, core)
  await app.register(tenantRedis, { client, ...options })
  const viewOf = (id) => app.tenancy.run(id, (scope) => scope.redis)
  return { app, client, viewOf, a: await viewOf('A'), b: await viewOf('B') }
}

export async function purge (app, id, options?) {
  await app.tenancy.tenants.delete(id)
  await app.tenancy.tenants.purge(id, options)
}
