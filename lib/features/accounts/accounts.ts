import type { FastifyRequest } from 'fastify'
import { resolveTarget } from '../../core/http/links/target.js'
import type { Kernel } from '../../core/kernel.js'
import type { Membership } from '../../core/registry/families/models.js'
import { parseTenantId } from '../../core/registry/fields.js'
import { isWithin } from '../../core/scope/lineage.js'
import { ScopeState } from '../../core/scope/state.js'
import { input } from '../../shared/checks.js'
import { forEachLimited } from '../../shared/concurrency.js'
import { hasCode, TenancyError } from '../../shared/errors.js'
import type { Tenant, TenantId, TenantStatus } from '../../shared/tenant.js'
import type { AccountDirectory } from './directory.js'
import { parseLocation, type AccountUser, type TenantAccountsOptions } from './options.js'

type AccountStatus = Exclude<TenantStatus, 'deleted'>

/** One of a user's tenants. `tenant` is the whole record, `data` included, so pick what a client may see. */
export interface Account {
  readonly tenant: Tenant
  readonly roles: readonly string[]
  /** The URL of the tenant's `home` page. */
  readonly url: string
  /**
   * Given if the filter has `status`. It is the tenant's own, except that a branch is `suspended` while a suspended
   * ancestor keeps it from being served.
   */
  readonly status?: AccountStatus
}

export interface AccountListOptions {
  /** Only this tenant and its descendants, as a white-label site's own login needs. */
  within?: Tenant | TenantId | null
  /** The statuses to list. `'active'` by default. */
  status?: AccountStatus | readonly AccountStatus[]
}

export interface Destination {
  readonly url: string
  /** The tenant that `url` leads into, or `null` for `select` and `noTenants`. */
  readonly tenant: Tenant | null
}

export interface Accounts {
  /** The user's tenants, in the order of the memberships. By default, only those that are being served. */
  list (user: AccountUser, filter?: AccountListOptions): Promise<Account[]>
  /** Where to send a user who has just logged in. */
  destination (user: AccountUser, filter?: Omit<AccountListOptions, 'status'>): Promise<Destination>
  /** The membership of the request's user in the request's tenant, or `null`. */
  membership (request: FastifyRequest): Promise<Membership | null>
}

const LOOKUPS_AT_ONCE = 5
const LISTABLE: readonly AccountStatus[] = ['active', 'maintenance', 'suspended', 'provisioning']

/** Builds `app.tenancy.accounts`. */
export function createAccounts (
  kernel: Kernel,
  directory: AccountDirectory,
  { redirects = {} }: TenantAccountsOptions
): Accounts {
  const { scopes, lookups, families, links } = kernel

  async function list (user: AccountUser, filter: AccountListOptions = {}): Promise<Account[]> {
    input.keys('The filter of accounts', filter, ['within', 'status'])
    const wanted = [filter.status ?? 'active'].flat().map((status) => input.oneOf('status', status, LISTABLE))
    const within = filter.within == null ? undefined : parseTenantId(filter.within)
    const resolution = scopes.current()?.resolution
    const memberships = await directory.listMemberships(user, resolution?.request)
    const accounts = new Map<string, Account>()
    await forEachLimited(memberships, LOOKUPS_AT_ONCE, async ({ tenantId, roles }) => {
      const entry = await lookups.find({ by: 'id', value: tenantId })
      if (entry?.tenant.id !== tenantId) return
      const { handle, tenant } = entry
      if (tenant.status === 'deleted' || !(wanted.includes(tenant.status) || wanted.includes('suspended'))) return
      const lineage = await families.findLineage(tenant)
      const refusal = families.findRefusal(tenant, lineage)
      if (refusal !== undefined && !hasCode(refusal, 'SUSPENDED')) return
      const status = refusal === undefined || tenant.status === 'provisioning' ? tenant.status : 'suspended'
      if (!wanted.includes(status)) return
      if (within !== undefined && !isWithin(tenant, lineage, within)) return
      const state = new ScopeState(handle, tenant, resolution, lineage)
      const url = links.pageUrl(resolveTarget(state, { tenant }), links.home)
      accounts.set(tenantId, { tenant, roles, url, ...filter.status != null && { status } })
    })
    return memberships.flatMap(({ tenantId }) => accounts.get(tenantId) ?? [])
  }

  return {
    list,

    async destination (user, filter = {}) {
      input.keys('The filter of accounts', filter, ['within'])
      const [first, second] = await list(user, filter)
      if (first !== undefined && second === undefined) return { url: first.url, tenant: first.tenant }
      const name = first === undefined ? 'noTenants' : 'select'
      if (redirects[name] === undefined) {
        throw new TenancyError(
          'BAD_OPTION',
          `There is nowhere to send this user. Set redirects.${name} of the accounts plugin`
        )
      }
      return { url: parseLocation(name, redirects[name]), tenant: null }
    },

    async membership (request) {
      const { tenant } = request
      if (tenant === null) return null
      const memberships = await directory.getMemberships(request)
      return memberships.find(({ tenantId }) => tenantId === tenant.id) ?? null
    }
  }
}
