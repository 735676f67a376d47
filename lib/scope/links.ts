import type { Server } from 'node:net'
import type { CentralDomains } from '../identify/central-domains.js'
import { isDnsLabel } from '../identify/host.js'
import type { Visit } from '../identify/resolver.js'
import type { PathPrefix, Plans } from '../routes/plans.js'
import type { Tenant } from '../tenants/tenant.js'
import { input, isObject } from '../util/checks.js'
import { ScopeState, stateOf } from './state.js'
import type { Scope } from './types.js'

export interface Site {
  /** Empty when no host is known to be ours, which makes links relative to the root. */
  readonly origin: string
  /** Whether the host alone identifies the tenant. */
  readonly byHost: boolean
}

const LOCAL = /(?:^|\.)localhost$|^127\.|^\[::1\]$/

/** Builds addresses. A request's host is used only if it is a central domain or was found to be a tenant's. */
export class Links {
  readonly #central: CentralDomains
  readonly #plans: Plans
  readonly #publicUrl: URL | undefined
  readonly #server: Pick<Server, 'address'>

  constructor (central: CentralDomains, plans: Plans, publicUrl: URL | undefined, server: Pick<Server, 'address'>) {
    this.#central = central
    this.#plans = plans
    this.#publicUrl = publicUrl
    this.#server = server
  }

  siteOf (scope: Scope): Site {
    return this.#site(stateOf(scope))
  }

  url (state: ScopeState | undefined, path: string = '/'): string {
    if (typeof path !== 'string') throw input.error('The path', 'text such as "/reports"', path)
    const site = this.#site(state)
    const local = path.toWellFormed().replace(/[^!-~]+|["<>\\`]/g, encodeURIComponent).replace(/^\/*/, '/')
    return site.origin + (state === undefined ? '' : this.#prefix(state, site)) + local
  }

  centralUrl (current: ScopeState | undefined, path?: string): string {
    return this.url(new ScopeState(null, null, current?.visit), path)
  }

  #site (state: ScopeState | undefined): Site {
    const visit = state?.visit
    const tenant = state?.tenant ?? null
    const isHostOf = tenant !== null && visit?.hostEntry?.tenant.id === tenant.id
    if (visit?.host != null && tenant !== null && isOwn(state) && (visit.hostEntry !== null || this.#central.has(visit.host))) {
      return { origin: this.#origin(visit.host, visit), byHost: isHostOf && this.#plans.hosts === visit.plan.hosts }
    }
    const centralHost = this.#centralHost(visit)
    const ownHost = tenant === null ? undefined : this.#hostOf(tenant, centralHost)
    const host = ownHost ?? centralHost
    return { origin: host === undefined ? '' : this.#origin(host, visit), byHost: ownHost !== undefined }
  }

  #prefix (state: ScopeState, site: Site): string {
    const { tenant, visit } = state
    if (tenant === null) return ''
    if (isOwn(state)) return visit?.source?.kind === 'path' ? fill(visit.plan.pathPrefix, tenant, visit.request.params) : ''
    return site.byHost ? '' : fill(this.#plans.pathPrefix, tenant, {})
  }

  /** The central domain nearest to the request, so that links made on a staging domain stay there. */
  #centralHost (visit: Visit | undefined): string | undefined {
    const host = visit?.host ?? ''
    const parent = host.slice(host.indexOf('.') + 1)
    if (this.#central.has(host)) return host
    return this.#central.parents.includes(parent) ? parent : this.#publicUrl?.hostname ?? this.#central.first
  }

  #hostOf (tenant: Tenant, centralHost: string | undefined): string | undefined {
    const { hosts } = this.#plans
    const { parents } = this.#central
    if (hosts === null) return undefined
    if (hosts !== 'subdomain' && tenant.domains[0] !== undefined) return tenant.domains[0]
    const parent = parents.find((each) => each === centralHost || `www.${each}` === centralHost) ?? parents[0]
    return hosts !== 'domain' && parent !== undefined && isDnsLabel(tenant.slug) ? `${tenant.slug}.${parent}` : undefined
  }

  #origin (host: string, visit: Visit | undefined): string {
    if (this.#publicUrl !== undefined) return originOf(this.#publicUrl.protocol === 'https:', host, Number(this.#publicUrl.port))
    if (visit !== undefined) return originOf(visit.request.protocol === 'https', host, visit.request.port)
    const address = this.#server.address()
    return LOCAL.test(host) ? originOf(false, host, typeof address === 'string' ? null : address?.port ?? null) : originOf(true, host, null)
  }
}

/** Whether the scope's tenant is the one that its request was for. */
function isOwn (state: ScopeState | undefined): boolean {
  return state?.life != null && state.visit?.entry?.life === state.life
}

function originOf (isSecure: boolean, host: string, port: number | null): string {
  const isShown = port !== null && port > 0 && port < 65536 && port !== (isSecure ? 443 : 80)
  return `${isSecure ? 'https' : 'http'}://${host}${isShown ? `:${port}` : ''}`
}

function fill (prefix: PathPrefix | undefined, tenant: Tenant, params: unknown): string {
  return prefix?.template.replace(/:(\w+)(?:\([^/]*\))?\??/g, (_match, name: string) => {
    return encodeURIComponent(name === 'tenant' ? tenant[prefix.by] : String(isObject(params) ? params[name] : '').toWellFormed())
  }) ?? ''
}
