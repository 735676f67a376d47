import { input, isObject } from '../../../shared/checks.js'
import { quote } from '../../../shared/text.js'
import type { Hooks } from '../../hooks.js'
import type { ScopeState } from '../../scope/state.js'
import type { PathPrefix, RouteConfig, RouteConfigs } from '../routes/route-configs.js'
import type { RouteNames } from './names.js'
import type { Origins } from './origins.js'
import { badLink, encodePath, fillPattern, withQuery } from './pattern.js'
import { resolveTarget, type Target } from './target.js'
import type { LinkOptions, Page, RouteParams } from './types.js'

export interface TenantOrigin {
  /** Empty if the app has no known host. */
  readonly origin: string
  /** Whether the host alone identifies the tenant. */
  readonly byHost: boolean
}

/** The host and the path prefix under which a tenant's pages are served. */
interface Base {
  readonly host: string | undefined
  readonly prefix?: PathPrefix
}

/** Builds the URLs of `scope.url()` and `scope.routeUrl()`. */
export class Links {
  readonly #hooks: Hooks
  readonly #origins: Origins
  readonly #routes: RouteConfigs
  readonly #names: RouteNames

  constructor (origins: Origins, routes: RouteConfigs, names: RouteNames, hooks: Hooks) {
    this.#hooks = hooks
    this.#origins = origins
    this.#routes = routes
    this.#names = names
  }

  /** The page that a link into a tenant leads to by default. */
  get home (): Page {
    return this.#hooks.first('homePage')?.() ?? '/'
  }

  /** Finds the origin for a plugin's own route, which is served on any host that may serve the tenant. */
  locate (state: ScopeState): TenantOrigin {
    const target = resolveTarget(state)
    const { tenant, resolution } = target
    const current = target.isRequestTenant ? this.#origins.findCurrentHost(target) : undefined
    const own = current === undefined ? this.#origins.findOwnHost(target) : undefined
    const byHost =
      current === undefined
        ? own !== undefined
        : resolution?.hostEntry?.tenant.id === tenant?.id && this.#routes.hosts === resolution?.routeConfig.hosts
    return {
      origin: this.#origins.build(current ?? own ?? this.#origins.findCentralHost(resolution), resolution),
      byHost
    }
  }

  url (state: ScopeState | undefined, path: string = '/', given?: LinkOptions): string {
    if (typeof path !== 'string') throw input.error('The path', 'text such as "/reports"', path)
    const options = parseLinkOptions(given)
    return withQuery(this.pageUrl(resolveTarget(state, options), path), options.query)
  }

  routeUrl (state: ScopeState | undefined, name: string, params?: RouteParams, given?: LinkOptions): string {
    const options = parseLinkOptions(given)
    return withQuery(this.pageUrl(resolveTarget(state, options), { name, params }), options.query)
  }

  pageUrl (target: Target, page: Page): string {
    return typeof page === 'string'
      ? this.#buildPathUrl(target, page)
      : this.#buildNamedUrl(target, page.name, page.params ?? {})
  }

  #buildPathUrl (target: Target, path: string): string {
    const { host, prefix } = this.#findBase(target)
    const params = prefix === target.resolution?.routeConfig.pathPrefix ? target.resolution?.request.params : undefined
    const readParam = (name: string): unknown =>
      readTenantParam(prefix, target, name) ?? (isObject(params) ? params[name] : undefined)
    const start = prefix === undefined ? '' : fillPattern(prefix.pattern, readParam, "This tenant's address")
    return this.#origins.build(host, target.resolution) + start + encodePath(path).replace(/^\/*/, '/')
  }

  #buildNamedUrl (target: Target, name: string, params: RouteParams): string {
    if (!isObject(params)) throw input.error('The parameters of a link', 'an object such as { id: 1 }', params)
    const subject = `The link to the route ${quote(name)}`
    const { byHost, byPath } = this.#names.find(name, target) ?? {}
    const wantsPath = params.tenant != null || target.via !== undefined || this.#findBase(target).prefix !== undefined
    const route = wantsPath ? byPath ?? byHost : byHost ?? byPath
    if (route === undefined) {
      throw badLink(`There is no route named ${quote(name)}. Name one with config: { tenancy: { name } }`)
    }
    if (target.via !== undefined && route !== byPath) {
      throw badLink(`${subject} cannot go by way of another host, since the route has no :tenant`)
    }

    const { routeConfig, pattern } = route
    const readParam = (key: string): unknown =>
      (key in Object.prototype ? undefined : params[key]) ?? readTenantParam(routeConfig.pathPrefix, target, key)
    // Leading slashes are reduced to one, because a link that starts with two would name a host.
    const path = fillPattern(pattern, readParam, subject).replace(/^\/*/, '/')
    return this.#origins.build(this.#chooseHost(routeConfig, target, subject), target.resolution) + path
  }

  #findBase (target: Target): Base {
    const origins = this.#origins
    const { tenant, resolution, isRequestTenant, isExplicit } = target
    if (tenant === null) return { host: origins.findCentralHost(resolution) }
    const current = origins.findCurrentHost(target)
    const prefix = resolution?.identifier?.kind === 'path' ? resolution.routeConfig.pathPrefix : undefined
    if (target.via !== undefined) {
      const known = prefix ?? this.#routes.pathPrefix
      if (known === undefined) {
        throw badLink('A link by way of another host needs a byPath() route, and the app has none')
      }
      return { host: origins.findPathHost(target), prefix: known }
    }
    if (isRequestTenant) {
      return { host: current ?? origins.findOwnHost(target) ?? origins.findCentralHost(resolution), prefix }
    }
    // The user's login cookie is on this host, so a link from one account to another stays on it.
    if (isExplicit && prefix !== undefined && current !== undefined) return { host: current, prefix }

    const own = origins.findOwnHost(target)
    const { pathPrefix, hostModes } = this.#routes
    // A link to another tenant leads to a tenant route. A link to the current tenant may also lead to a universal
    // route.
    const servesByHost = isExplicit ? hostModes.has('tenant') : hostModes.size > 0
    if (pathPrefix === undefined || (own !== undefined && servesByHost)) {
      return { host: own ?? origins.findCentralHost(resolution) }
    }
    return { host: origins.findPathHost(target), prefix: pathPrefix }
  }

  #chooseHost (routeConfig: RouteConfig, target: Target, subject: string): string | undefined {
    const origins = this.#origins
    const { tenant, resolution } = target
    if (routeConfig.pathPrefix !== undefined) return origins.findPathHost(target)
    if (routeConfig.mode === 'tenant' && tenant === null) {
      throw badLink(`${subject} needs a tenant, and there is none. Pass { tenant }`)
    }
    if (routeConfig.mode === 'central' || tenant === null) return origins.findCentralHost(resolution)
    if (routeConfig.mode !== false && !routeConfig.identifiers.some((identifier) => identifier.readsHost)) {
      return origins.findPathHost(target)
    }

    const own =
      resolution?.hostEntry?.tenant.id === tenant.id
        ? origins.findCurrentHost(target)
        : origins.findOwnHost(target, routeConfig.hosts)
    // The route takes its tenant from the host, so an ancestor's host would show the ancestor's page.
    if (
      own === undefined &&
      routeConfig.mode === 'tenant' &&
      routeConfig.identifiers.every((identifier) => identifier.readsHost || identifier.kind === 'path')
    ) {
      throw badLink(
        `${subject} needs a host of the tenant's own. Give the tenant a domain, or mount the route under /:tenant too`
      )
    }
    return own ?? origins.findCentralHost(resolution)
  }
}

/** Ignores a value that is not an object, because `paths.map(scope.url)` passes an index here. */
function parseLinkOptions (given: unknown): LinkOptions {
  if (!isObject(given)) return {}
  input.keys('The options of a link', given, ['tenant', 'owner', 'query'])
  return given
}

function readTenantParam (prefix: PathPrefix | undefined, { tenant, owner }: Target, name: string): string | undefined {
  if (prefix === undefined || tenant === null) return undefined
  if (name !== 'owner' || !prefix.namesOwner) return name === 'tenant' ? tenant[prefix.by] : undefined
  if (owner === undefined) {
    throw badLink(
      `The address of ${quote(tenant.slug)} names its owner, which is not known here. ` +
        'Pass { owner }, or make the link inside run()'
    )
  }
  return owner[prefix.by]
}
