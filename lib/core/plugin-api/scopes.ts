import { TenancyError } from '../../shared/errors.js'
import { noTenant, ScopeFacade, type ScopeState } from '../scope/state.js'
import type { Scope } from '../scope/types.js'
import type { TenantHandle } from './types.js'

/** `app.tenancy` has the type of a scope but is none, so the type checker cannot catch this mistake. */
export function requireState (scope: Scope): ScopeState {
  if (ScopeFacade.isScope(scope)) return ScopeFacade.getState(scope)
  throw new TenancyError(
    'BAD_OPTION',
    'This call needs a scope, such as request.tenancy or the result of owner.scope(). app.tenancy is not one'
  )
}

/** The handle of the scope's tenant, even if the tenant has been purged. Throws `NO_TENANT` if the scope has none. */
export function getTenantHandle (scope: Scope): TenantHandle {
  const { handle } = requireState(scope)
  if (handle === null) throw noTenant()
  return handle
}

/**
 * Throws `NOT_FOUND` once the purge of the scope's tenant has begun, and `NO_TENANT` if the scope has no tenant.
 * Call it just before a slow write takes effect, so that the write does not bring purged data back.
 */
export function assertLive (scope: Scope): void {
  requireState(scope).requireTenant()
}
