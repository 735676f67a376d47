import type { TenantLimits } from '../../core/scope/limits.js'
import type { Binding } from './bindings.js'
import { TIMEOUT_PARAMETER } from './queries.js'

/** The last result for each binding, since a tenant's limits rarely change. */
const limitedBindings = new WeakMap<Binding, Binding>()

/** Returns the binding with the tenant's own limits in place of the plugin's options. */
export function applyLimits (base: Binding, { connections, statementTimeout }: TenantLimits): Binding {
  if (connections === undefined && statementTimeout === undefined) return base
  const known = limitedBindings.get(base)
  if (known?.limits !== undefined) {
    if (known.limits.connections === connections && known.limits.statementTimeout === statementTimeout) return known
  }
  const timeout = statementTimeout ?? base.timeout
  const limited = {
    ...base,
    limits: { connections, statementTimeout },
    share: { ...base.share, limit: connections },
    enterParams: base.enterParams.with(TIMEOUT_PARAMETER, String(timeout)),
    timeout
  }
  limitedBindings.set(base, limited)
  return limited
}
