import type { FastifyRequest } from 'fastify'
import { getRequestScope } from '../../core/http/routes/request-scope.js'
import type { Membership } from '../../core/registry/families/models.js'
import type { UserDirectory } from '../../core/registry/families/sharing.js'
import { exactId } from '../../core/registry/fields.js'
import type { Scopes } from '../../core/scope/scopes.js'
import type { Awaitable } from '../../shared/awaitable.js'
import { isObject, option } from '../../shared/checks.js'
import type { TenantAccountsOptions } from './options.js'

/** The results of the app's `user` and `memberships` callbacks, cached for one request. */
interface RequestCache {
  user?: Promise<unknown>
  readonly memberships: Map<unknown, Promise<readonly Membership[]>>
}

export function isAnonymous (user: unknown): boolean {
  return user === undefined || user === null || user === false || user === ''
}

/** Calls the app's `user` and `memberships` callbacks, and caches their results for the rest of the request. */
export class AccountDirectory implements UserDirectory {
  readonly #options: Pick<TenantAccountsOptions<unknown>, 'user' | 'memberships'>
  readonly #scopes: Scopes
  readonly #caches = new WeakMap<FastifyRequest, RequestCache>()

  constructor (options: Pick<TenantAccountsOptions<unknown>, 'user' | 'memberships'>, scopes: Scopes) {
    this.#options = options
    this.#scopes = scopes
  }

  /** Resolves to `null` if no one is logged in. That result is not cached, since authentication may run later. */
  async getUser (request: FastifyRequest): Promise<unknown> {
    const cache = this.#getCache(request)
    const pending = cache.user ??= this.#callApp(request, () => this.#options.user(request))
    let user: unknown = null
    try {
      user = await pending
      return isAnonymous(user) ? null : user
    } finally {
      if (isAnonymous(user) && cache.user === pending) cache.user = undefined
    }
  }

  async getMemberships (request: FastifyRequest): Promise<readonly Membership[]> {
    return await this.listMemberships(await this.getUser(request), request)
  }

  async listMemberships (user: unknown, request: FastifyRequest | undefined): Promise<readonly Membership[]> {
    if (isAnonymous(user)) return []
    const known = request === undefined ? undefined : this.#getCache(request).memberships
    const pending = known?.get(user) ??
      this.#callApp(request, () => this.#options.memberships(user)).then(parseMemberships)
    known?.set(user, pending)
    return await pending
  }

  /** Runs one of the app's callbacks with sharing disabled, because a sharing model may itself be waiting for it. */
  async #callApp<T> (request: FastifyRequest | undefined, work: () => Awaitable<T>): Promise<T> {
    const state = request === undefined ? undefined : getRequestScope(request)
    return await (state === undefined ? work() : this.#scopes.withoutSharing(state, work))
  }

  #getCache (request: FastifyRequest): RequestCache {
    const cache = this.#caches.get(request) ?? { memberships: new Map() }
    this.#caches.set(request, cache)
    return cache
  }
}

/** Merges the items into one membership per tenant, so that an app can return a table with a row per role as it is. */
function parseMemberships (result: unknown): readonly Membership[] {
  const byTenant = new Map<string, Set<string>>()
  for (const item of option.array('The result of memberships', result)) {
    const tenantId = isObject(item) ? exactId(item.tenantId) : null
    if (!isObject(item) || tenantId === null) {
      throw option.error('An item of the result of memberships', "{ tenantId, roles }, with a tenant's id", item)
    }
    const roles = byTenant.get(tenantId) ?? new Set()
    for (const role of option.array('roles in the result of memberships', item.roles ?? [])) {
      if (typeof role !== 'string') throw option.error('A role in the result of memberships', 'text', role)
      roles.add(role)
    }
    byTenant.set(tenantId, roles)
  }
  return Object.freeze(
    [...byTenant].map(([tenantId, roles]) => Object.freeze({ tenantId, roles: Object.freeze([...roles]) }))
  )
}
