import tenantLimits from '../../../plugins/limits.js'

/** Gives the app's tenants the limits that `limits(tenant)` returns. The result reads a tenant's count of jobs. */
export async function useLimits (app, limits) {
  await app.register(tenantLimits, { limits })
  return async (id) => await app.tenancy.run(id, async ({ usage }) => (await usage.get()).jobs)
}
