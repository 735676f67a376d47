import { resolveModelName } from '../../core/registry/families/models.js'
import type { Scopes } from '../../core/scope/scopes.js'
import type { ScopeState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import type { Tenancy } from '../../core/tenancy.js'
import { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'

/** The part of `scope.storage` that templates use, if the app has the storage plugin. */
interface PublicFiles {
  disk (name: 'public'): { url (key: string): string }
}

export type Helper = (...args: unknown[]) => string

export const HELPERS = ['url', 'routeUrl', 'asset'] as const

/**
 * The values and helpers that every template gets. The helpers are bound to the render's scope, so it does not matter
 * which tenant is current when they run.
 */
export interface Locals {
  readonly values: { readonly tenant: Tenant | null, readonly owner: Tenant | null, readonly sharing: string | null }
  readonly helpers: Readonly<Record<typeof HELPERS[number], Helper>>
}

export function buildLocals (tenancy: Tenancy, scopes: Scopes, state: ScopeState): Locals {
  const scope = scopes.toScope(state)
  const { tenant } = state

  function asset (key: string): string {
    const { storage } = (tenant === null ? tenancy.central : scope) as { storage?: PublicFiles }
    if (storage === undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        'The template helper asset needs the storage plugin. Register fastify-tenancy/storage'
      )
    }
    return storage.disk('public').url(key)
  }

  return {
    values: tenant === null
      ? { tenant, owner: null, sharing: null }
      : { tenant, owner: scope.owner, sharing: resolveModelName(tenant, state.lineage) },
    helpers: {
      url: (...args) => scope.url(...args as Parameters<Scope['url']>),
      routeUrl: (...args) => scope.routeUrl(...args as Parameters<Scope['routeUrl']>),
      asset: (key) => scopes.enter(state, asset, key as string)
    }
  }
}

/** Appends a helper's named arguments, in engines that have them, as one object after the positional ones. */
export function appendNamedArguments (positional: unknown[], named: object): unknown[] {
  return Object.keys(named).length === 0 ? positional : [...positional, { ...named }]
}
