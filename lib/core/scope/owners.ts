import { TenancyError } from '../../shared/errors.js'
import type { Life } from './tenant-handles.js'
import type { Scopes } from './scopes.js'
import { noTenant, type ScopeState } from './state.js'
import type { ResourceOwner, Scope } from './types.js'

export const centralOwner: ResourceOwner = { scope: () => null, derive: () => centralOwner }

/** For a scope's own views: that tenant's, whichever tenant is current. */
export function fixedOwner (scopes: Scopes, state: ScopeState): ResourceOwner {
  const owner: ResourceOwner = {
    scope () {
      state.liveLife()
      return scopes.facadeOf(scopes.standingFor(state))
    },
    // A query runs only when it is awaited, which may be after the `withContext` that it was made in.
    derive () {
      const standing = state.isShared ? state : scopes.standingFor(state)
      return standing === state ? owner : fixedOwner(scopes, standing)
    }
  }
  return owner
}

/** For `app.tenancy`: the current tenant's. With `madeFor`, only while that tenant is the current one. */
export function currentOwner (scopes: Scopes, madeFor?: Life): ResourceOwner {
  const owner: ResourceOwner = {
    scope (): Scope {
      const state = scopes.current()
      if (state === undefined) throw noTenant()
      const life = state.liveLife()
      if (madeFor !== undefined && life !== madeFor) {
        throw new TenancyError('WRONG_SCOPE', 'This was made while another tenant was current. Make it at boot, or anew for each tenant')
      }
      return scopes.facadeOf(state)
    },
    derive () {
      const life = scopes.current()?.life ?? null
      return madeFor !== undefined || life === null ? owner : currentOwner(scopes, life)
    }
  }
  return owner
}
