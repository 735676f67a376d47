import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import type { Refusal } from '../lib/core/http/routes/failures.js'
import type { FailureHook } from '../lib/core/http/routes/options.js'
import { getPluginApi } from '../lib/core/plugin-api/index.js'
import type { SharingModel } from '../lib/core/registry/families/models.js'
import { createAccounts, type Accounts } from '../lib/features/accounts/accounts.js'
import { AccountDirectory } from '../lib/features/accounts/directory.js'
import { checkOptions, REFUSALS, type TenantAccountsOptions } from '../lib/features/accounts/options.js'
import { createRedirectHook } from '../lib/features/accounts/redirects.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type {} from './tenancy.js'

export type { Account, AccountListOptions, Accounts, Destination } from '../lib/features/accounts/accounts.js'
export type { AccountTypes, Redirect, Redirects, TenantAccountsOptions } from '../lib/features/accounts/options.js'
export { requireMember, type RequireMemberOptions } from '../lib/features/accounts/require-member.js'
export type { Membership, SharingInput, SharingModel } from '../lib/core/registry/families/models.js'

declare module './tenancy.js' {
  interface Tenancy { readonly accounts: Accounts }
}

async function fastifyTenantAccounts (app: FastifyInstance, options: TenantAccountsOptions): Promise<void> {
  const kernel = getKernel(app)
  checkOptions(options)
  const directory = new AccountDirectory(options, kernel.scopes)
  const accounts = createAccounts(kernel, directory, options)
  getPluginApi(app).addMember('accounts', accounts)

  const home = options.home?.trim() ?? '/'
  const redirects = new Map<Refusal, FailureHook>()
  for (const name of REFUSALS) {
    const redirect = options.redirects?.[name]
    if (redirect !== undefined) redirects.set(name, createRedirectHook(name, redirect))
  }
  kernel.hooks.add('homePage', () => home.startsWith('/') ? home : { name: home })
  kernel.hooks.add('userDirectory', () => directory)
  kernel.hooks.add('refusalHandler', (kind) => redirects.get(kind))
  kernel.families.beStrictByDefault()
  for (const [name, model] of Object.entries(options.sharingModels ?? {})) {
    kernel.sharing.add(name, model as SharingModel)
  }
}

/**
 * Ties the app's users to tenants. Authentication stays the app's own: the plugin asks it for the user and the
 * memberships.
 */
const tenantAccounts: FastifyPluginAsync<TenantAccountsOptions> = fp(
  fastifyTenantAccounts,
  pluginMeta('fastify-tenancy/accounts')
)

export default tenantAccounts
