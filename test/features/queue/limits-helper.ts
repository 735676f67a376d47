import { getKernel } from '../../../lib/core/get-kernel.js'

/** Gives the app's tenants the limits that `limits(tenant)` returns. The result reads a tenant's count of jobs. */
export async function useLimits (app, limits) {
  const { hooks } = getKernel(app)
  const counts = new Map()
  hooks.add('limits', (state) => limits(state.handle.tenant))
  hooks.add('countUsage', ({ tenant }, name, amount) => {
    if (name === 'jobs') counts.set(tenant.id, (counts.get(tenant.id) ?? 0) + amount)
  })
  return async (id) => counts.get(id) ?? 0
}
