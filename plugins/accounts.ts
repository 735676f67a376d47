import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { createAccounts, type Accounts } from '../lib/accounts/accounts.js'
import { Directory } from '../lib/accounts/directory.js'
import { checkOptions, REFUSALS, type TenantAccountsOptions } from '../lib/accounts/options.js'
import { redirectHook } from '../lib/accounts/redirects.js'
import type { SharingModel } from '../lib/families/models.js'
import { kernelOf } from '../lib/kernel.js'
import { addMember } from '../lib/scope/tenancy.js'
import { pluginMeta } from '../lib/util/plugin-meta.js'
import type {} from './tenancy.js'

export type { Account, AccountListOptions, Accounts, Destination } from '../lib/accounts/accounts.js'
export type { AccountTypes, Redirect, Redirects, TenantAccountsOptions } from '../lib/accounts/options.js'
export { requireMember, type RequireMemberOptions } from '../lib/accounts/require-member.js'
export type { Membership, SharingInput, SharingModel } from '../lib/families/models.js'

declare module '../lib/scope/tenancy.js' {
  interface Tenancy { readonly accounts: Accounts }
}

async function fastifyTenantAccounts (app: FastifyInstance, options: TenantAccountsOptions): Promise<void> {
  const kernel = kernelOf(app)
  checkOptions(options)
  const directory = new Directory(options, kernel.scopes)
  const accounts = createAccounts(kernel, directory, options)
  addMember(app.tenancy, 'accounts', () => accounts)

  const home = options.home?.trim() ?? '/'
  kernel.links.home = home.startsWith('/') ? home : { name: home }
  kernel.sharing.people = directory
  kernel.families.beStrictByDefault()
  for (const [name, model] of Object.entries(options.sharingModels ?? {})) kernel.sharing.add(name, model as SharingModel)
  for (const name of REFUSALS) {
    const redirect = options.redirects?.[name]
    if (redirect !== undefined) kernel.redirects.set(name, redirectHook(name, redirect))
  }
}

/** Ties the app's users to tenants. Authentication stays the app's own: the plugin asks it for the user and the memberships. */
const tenantAccounts: FastifyPluginAsync<TenantAccountsOptions> = fp(fastifyTenantAccounts, pluginMeta('fastify-tenancy/accounts'))

export default tenantAccounts
