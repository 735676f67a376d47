import type { FastifyRequest } from 'fastify'
import { encodePath } from '../../core/http/links/pattern.js'
import type { SharingModel } from '../../core/registry/families/models.js'
import type { Awaitable } from '../../shared/awaitable.js'
import { isObject, option, REGISTER_OPTIONS } from '../../shared/checks.js'
import type { TenantId } from '../../shared/tenant.js'

/** Merge `user: YourUser` into this interface to type the plugin's callbacks. */
export interface AccountTypes {}

export type AccountUser = AccountTypes extends { user: infer User } ? User : unknown

/** A path on the request's host, or a whole URL. */
export type Redirect = string | ((request: FastifyRequest) => Awaitable<string>)

export interface Redirects {
  /** After login, for a user with several tenants. */
  select?: string
  /** After login, for a user with none. */
  noTenants?: string
  /** For a browser with no user. */
  login?: Redirect
  /** For a browser that any guard but `requireType` refuses. */
  denied?: Redirect
  unsupportedType?: Redirect
  /** For a browser that names a tenant outside the host's or the owner's family. */
  invalidHierarchy?: Redirect
}

export interface TenantAccountsOptions<User = AccountUser> {
  /** Returns the logged-in user, if any. Within a request, it is called again only until it returns a user. */
  user (request: FastifyRequest): Awaitable<User | null | undefined | false>
  /** Every tenant that the user belongs to, by id. */
  memberships (user: User): Awaitable<ReadonlyArray<{
    readonly tenantId: TenantId
    readonly roles?: readonly string[] | null
  }>>
  /** A tenant's first page: a path, or the name of a route. `/` by default. */
  home?: string
  redirects?: Redirects
  sharingModels?: Readonly<Record<string, SharingModel<User>>>
}

/** The keys of `redirects` that handle a refused request. */
export const REFUSALS = ['login', 'denied', 'unsupportedType', 'invalidHierarchy'] as const
/** The keys of `redirects` that `accounts.destination()` uses. */
const DESTINATIONS = ['select', 'noTenants'] as const

export function checkOptions (options: TenantAccountsOptions): void {
  const keys = ['user', 'memberships', 'home', 'redirects', 'sharingModels', ...REGISTER_OPTIONS]
  option.keys('The options object of the accounts plugin', options, keys)
  option.function('user of the accounts plugin', options.user)
  option.function('memberships of the accounts plugin', options.memberships)
  const { home = '/', redirects = {}, sharingModels = {} } = options
  option.text('home', home, 2000)
  if (!isObject(sharingModels)) throw option.error('sharingModels', 'an object of functions', sharingModels)
  option.keys('redirects', redirects, [...DESTINATIONS, ...REFUSALS])
  for (const [name, value] of Object.entries(redirects)) {
    if (value !== undefined && (typeof value !== 'function' || DESTINATIONS.some((each) => each === name))) {
      parseLocation(name, value)
    }
  }
}

/** Validates the target of the redirect `name`, and encodes it for a Location header. */
export function parseLocation (name: string, value: unknown): string {
  const location = typeof value === 'string' ? value.trim() : ''
  if (/^\/(?![/\\])/.test(location) || (/^https?:\/\//i.test(location) && URL.canParse(location))) {
    return encodePath(location)
  }
  throw option.error(`redirects.${name}`, 'a path such as "/login", or a whole URL', value)
}
