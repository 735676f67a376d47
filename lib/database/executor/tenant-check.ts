import type { Scopes } from '../../core/scope/scopes.js'
import { getState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import { TenancyError } from '../../shared/errors.js'

/**
 * For a client or a cursor that is being opened for `scope`. The returned function throws if another tenant is current.
 * The tenant that is current now is allowed too, as when code that runs as one tenant copies data from another.
 */
export function createTenantCheck (scopes: Scopes, scope: Scope | null): () => void {
  const own = scope === null ? null : getState(scope).handle
  const opener = scopes.current()?.handle
  return () => {
    const current = scopes.current()?.handle ?? null
    if (own === null || current === null || current === own || current === opener) return
    throw new TenancyError('WRONG_SCOPE', 'This client or stream belongs to another tenant. Open one for each tenant')
  }
}
