import { TenancyError } from '../../shared/errors.js'
import type { Scopes } from './scopes.js'
import { noTenant, type ScopeState } from './state.js'
import type { TenantHandle } from './tenant-handles.js'
import type { ResourceOwner, Scope } from './types.js'

export const centralOwner: ResourceOwner = { scope: () => null, derive: () => centralOwner }

/** The owner of a scope's own resource views. They work for that scope's tenant, whichever tenant is current. */
export function createFixedOwner (scopes: Scopes, state: ScopeState): ResourceOwner {
  const owner: ResourceOwner = {
    scope () {
      state.requireTenant()
      return scopes.toScope(scopes.effectiveScope(state))
    },
    // The contexts are fixed now, because a query runs only when it is awaited, which may be after its `withContext()`
    // has ended.
    derive () {
      const effective = state.isResourceScope ? state : scopes.effectiveScope(state)
      return effective === state ? owner : createFixedOwner(scopes, effective)
    }
  }
  return owner
}

/**
 * The owner of the resource views on `app.tenancy`. They work for the current tenant. With `madeFor`, they throw if
 * another tenant is current.
 */
export function createCurrentOwner (scopes: Scopes, madeFor?: TenantHandle): ResourceOwner {
  const owner: ResourceOwner = {
    scope (): Scope {
      const state = scopes.current()
      if (state === undefined) throw noTenant()
      const handle = state.requireTenant()
      if (madeFor !== undefined && handle !== madeFor) {
        throw new TenancyError(
          'WRONG_SCOPE',
          'This was made while another tenant was current. Make it at boot, or anew for each tenant'
        )
      }
      return scopes.toScope(state)
    },
    derive () {
      const handle = scopes.current()?.handle ?? null
      return madeFor !== undefined || handle === null ? owner : createCurrentOwner(scopes, handle)
    }
  }
  return owner
}
