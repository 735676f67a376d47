import type { FastifyInstance } from 'fastify'
import type { ParsedIdentifier } from '../core/http/identify/parsed-identifier.js'
import { fillPattern } from '../core/http/links/pattern.js'
import type { RouteConfig } from '../core/http/routes/route-configs.js'
import type { Kernel } from '../core/kernel.js'
import { findFamilyRoot } from '../core/scope/lineage.js'
import { TenancyError } from '../shared/errors.js'
import type { Tenant } from '../shared/tenant.js'
import { quote } from '../shared/text.js'
import type { RouteTable } from './route-table.js'
import type { Credentials } from './types.js'

export interface Address extends Credentials {
  readonly url: string
}

/** Works out the host, path, header, query or cookie with which a request is identified as a given tenant's. */
export class TenantAddresses {
  readonly #app: FastifyInstance
  readonly #kernel: Kernel
  readonly #routes: RouteTable

  constructor (app: FastifyInstance, kernel: Kernel, routes: RouteTable) {
    this.#app = app
    this.#kernel = kernel
    this.#routes = routes
  }

  buildCentral (url: string): Address {
    return { url, headers: { host: this.#kernel.settings.central.first ?? 'localhost' } }
  }

  /** `hasCredentials` says whether the test has a `credentials` option, which can satisfy an identifier function. */
  async build (tenant: Tenant, method: string, given: string, hasCredentials: boolean): Promise<Address> {
    const { url, routeConfig } = await this.#resolveRoute(tenant, method, given)
    const base = this.buildCentral(url)
    if (routeConfig?.pathPrefix !== undefined) return base
    const identifiers = routeConfig?.identifiers ?? this.#kernel.settings.identifiers
    for (const identifier of identifiers) {
      const identity = this.#buildIdentity(tenant, identifier)
      if (identity !== undefined) return { ...base, ...identity, headers: { ...base.headers, ...identity.headers } }
    }
    const readsRequest = identifiers.some(({ kind }) => kind === 'function')
    if (readsRequest ? hasCredentials : identifiers.every(({ kind }) => kind === 'path')) return base
    const cure = readsRequest
      ? 'Give testKit() the option credentials, returning what the identifier function reads'
      : 'Give it a domain'
    throw new TenancyError('BAD_OPTION', `No request to ${quote(url)} can name the tenant ${quote(tenant.id)}. ${cure}`)
  }

  /**
   * Finds the route for a test's URL. It fills in `:tenant` and `:owner`, and adds the tenant's path prefix if the URL
   * matches no route without it.
   */
  async #resolveRoute (
    tenant: Tenant,
    method: string,
    given: string
  ): Promise<{ url: string; routeConfig: RouteConfig | undefined }> {
    const familyRoot = findFamilyRoot(tenant, await this.#kernel.families.findLineage(tenant))
    const getKey = (name: string, by: 'slug' | 'id'): string => (name === 'owner' ? familyRoot : tenant)[by]
    const candidates = (['slug', 'id'] as const).map((by) =>
      given.replace(/(?<!\?.*):(tenant|owner)\b/g, (_, name: string) => encodeURIComponent(getKey(name, by)))
    )
    const { pathPrefix } = this.#kernel.routes
    if (pathPrefix !== undefined) {
      const prefix = fillPattern(pathPrefix.pattern, (name) => getKey(name, pathPrefix.by), 'The prefix')
      candidates.push(prefix + given, prefix + given.replace(/^\/(?=\?|$)/, ''))
    }
    for (const url of candidates) {
      const { route, params } = this.#routes.find(method, url) ?? {}
      if (route === undefined) continue
      const by = route.routeConfig.pathPrefix?.by
      if (by === undefined || params?.tenant === tenant[by]) return { url, routeConfig: route.routeConfig }
    }
    return { url: given, routeConfig: this.#routes.find(method, given)?.route.routeConfig }
  }

  /** Returns what a request needs for one identifier to find the tenant, or `undefined` if that cannot be built. */
  #buildIdentity (tenant: Tenant, { kind, name, by, sign }: ParsedIdentifier): Credentials | undefined {
    const [parent] = this.#kernel.settings.central.parents
    const subdomain = parent === undefined ? undefined : `${tenant.slug}.${parent}`
    const host = { subdomain, domain: tenant.domains[0], origin: tenant.domains[0] ?? subdomain }
    switch (kind) {
      case 'header': return { headers: { [name]: tenant[by] } }
      case 'query': return { query: { [name]: tenant[by] } }
      case 'cookie': return { cookies: { [name]: sign?.(tenant[by], this.#app) ?? tenant[by] } }
      case 'path': case 'function': return undefined
    }
    const found = host[kind]
    if (found === undefined) return undefined
    return { headers: kind === 'origin' ? { origin: `https://${found}` } : { host: found } }
  }
}
