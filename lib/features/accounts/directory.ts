import type { FastifyRequest } from 'fastify'
import { getRequestScope } from '../../core/http/routes/request-scope.js'
import type { Membership } from '../../core/registry/families/models.js'
import type { UserDirectory } from '../../core/registry/families/sharing.js'
import { exactId } from '../../core/registry/fields.js'
import type { Scopes } from '../../core/scope/scopes.js'
import type { Awaitable } from '../../shared/awaitable.js'
import { isObject, option } from '../../shared/checks.js'
import type { TenantAccountsOptions } from './options.js'

/** What the app has said during one request. */
interface Answers {
  user?: Promise<unknown>
  readonly memberships: Map<unknown, Promise<readonly Membership[]>>
}

export const isNobody = (user: unknown): boolean => user === undefined || user === null || user === false || user === ''

/** Asks the app for users and their memberships, once per request. */
export class Directory implements UserDirectory {
  readonly #options: Pick<TenantAccountsOptions<unknown>, 'user' | 'memberships'>
  readonly #scopes: Scopes
  readonly #answers = new WeakMap<FastifyRequest, Answers>()

  constructor (options: Pick<TenantAccountsOptions<unknown>, 'user' | 'memberships'>, scopes: Scopes) {
    this.#options = options
    this.#scopes = scopes
  }

  /** `null` for no one. That answer is not kept, since authentication may come later in the request. */
  async getUser (request: FastifyRequest): Promise<unknown> {
    const answers = this.#answersOf(request)
    const asked = answers.user ??= this.#ask(request, () => this.#options.user(request))
    let user: unknown = null
    try {
      user = await asked
      return isNobody(user) ? null : user
    } finally {
      if (isNobody(user) && answers.user === asked) answers.user = undefined
    }
  }

  async getMemberships (request: FastifyRequest): Promise<readonly Membership[]> {
    return await this.ofUser(await this.getUser(request), request)
  }

  async ofUser (user: unknown, request: FastifyRequest | undefined): Promise<readonly Membership[]> {
    if (isNobody(user)) return []
    const known = request === undefined ? undefined : this.#answersOf(request).memberships
    const asked = known?.get(user) ?? this.#ask(request, () => this.#options.memberships(user)).then(parseMemberships)
    known?.set(user, asked)
    return await asked
  }

  async #ask<T> (request: FastifyRequest | undefined, work: () => Awaitable<T>): Promise<T> {
    const state = request === undefined ? undefined : getRequestScope(request)
    return await (state === undefined ? work() : this.#scopes.withoutSharing(state, work))
  }

  #answersOf (request: FastifyRequest): Answers {
    const answers = this.#answers.get(request) ?? { memberships: new Map() }
    this.#answers.set(request, answers)
    return answers
  }
}

/** One per tenant, so that a table with a row per role serves as it is. */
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
