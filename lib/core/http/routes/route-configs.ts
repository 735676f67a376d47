import type { FastifyInstance } from 'fastify'
import { TenancyError } from '../../../shared/errors.js'
import type { HostRule } from '../../registry/queries.js'
import type { Settings } from '../../settings.js'
import { Source } from '../identify/source.js'
import { parsePattern, type Pattern } from '../links/pattern.js'
import { parseRules, type FailureHook, type RouteMode, type RouteRules, type RouteTenancy } from './options.js'

/** The part of a route's URL up to the end of its `:tenant` segment. */
export interface PathPrefix {
  readonly pattern: Pattern
  readonly by: 'slug' | 'id'
  /** Whether `:owner` comes before `:tenant`. After it, as in `/:tenant/repos/:owner`, the name is the app's own. */
  readonly namesOwner: boolean
}

/** All that a request needs to know of its route, worked out once. */
export interface RouteConfig {
  /** As clients see it. `undefined` for a not-found handler. */
  readonly url: string | undefined
  readonly name: string | undefined
  /** The site whose own route this is. */
  readonly site: string | undefined
  /** Whether the route is one of this package's. */
  readonly isInternal: boolean
  readonly mode: RouteMode
  readonly sources: readonly Source[]
  /** How the host names a tenant, for the app or this route, if it does. */
  readonly hosts: HostRule | null
  readonly vary: readonly string[]
  readonly pathPrefix: PathPrefix | undefined
  readonly onResolveFailure: FailureHook | undefined
  /** For a URL with no route, which stays a 404 whatever is wrong with its tenant. */
  readonly isLenient: boolean
}

/** One method of one route. */
export interface DeclaredRoute {
  readonly method: string
  /** The URL that the router has. */
  readonly routed: string
  readonly routeConfig: RouteConfig
  /** Whether the app gave it router constraints, such as a version. */
  readonly isConstrained: boolean
}

export const kGroupRules: unique symbol = Symbol('fastify-tenancy.group')

export function getGroupRules (instance: FastifyInstance): RouteRules {
  return (instance as { [kGroupRules]?: RouteRules })[kGroupRules] ?? {}
}

function deriveHostRule (sources: readonly Source[]): HostRule | null {
  const has = (kind: Source['kind']): boolean => sources.some((source) => source.kind === kind)
  if (has('subdomain')) return has('domain') ? 'either' : 'subdomain'
  return has('domain') ? 'domain' : null
}

/**
 * Makes each route's plan from its own config, its group's and the app's, and remembers what links need to know of
 * them.
 */
export class RouteConfigs {
  readonly hosts: HostRule | null
  /** Whether any route can name a tenant by something other than its host. */
  identifiesWithoutHost: boolean
  /** The modes of the app's routes that find their tenant by host alone. */
  readonly hostModes: Set<RouteMode> = new Set()
  /** That of the first route which needs no other parameter, or failing that, only `:owner`. */
  pathPrefix: PathPrefix | undefined
  /** Those declared since the plugin loaded. */
  readonly declared: DeclaredRoute[] = []
  /** For each method, what `printRoutes` drew when the plugin loaded. */
  readonly earlyTrees: Map<string, string> = new Map()
  readonly #settings: Settings
  readonly #pluginConfigs = new WeakSet<object>()

  constructor (settings: Settings) {
    this.#settings = settings
    this.hosts = deriveHostRule(settings.sources)
    this.identifiesWithoutHost = settings.sources.some((source) => !source.readsHost)
  }

  /** The config of a route of our own, which says nothing of how the app identifies its tenants. */
  markAsPluginRoute (rules: Pick<RouteTenancy, 'mode' | 'identify'> = {}): RouteTenancy {
    const config: RouteTenancy = { mode: 'tenant', ...rules }
    this.#pluginConfigs.add(config)
    return config
  }

  /** `routed` is the URL that the router has, and undefined for a not-found handler. */
  build (instance: FastifyInstance, routed: string | undefined, config: unknown): RouteConfig {
    const { defaultMode, sources: appSources, onResolveFailure, central } = this.#settings
    const { site, ...group } = getGroupRules(instance)
    const url = site === undefined || routed === undefined ? routed : routed.replace(site.mark, '') || '/'
    const rules = { ...group, ...parseRules(`config.tenancy of ${url ?? 'the not-found handler'}`, config) }
    const mode = rules.mode ?? defaultMode
    const listed = mode === 'tenant' || mode === 'universal' ? rules.sources ?? appSources : []
    const byPath = listed.find((source) => source.kind === 'path')
    const template = /^.*?:tenant\b(?:\([^/]*\))?[^/]*/.exec(url ?? '')?.[0]
    const pathPrefix = byPath !== undefined && template !== undefined ? parsePathPrefix(template, byPath.by) : undefined
    const hosts = deriveHostRule([...appSources, ...listed])
    if (hosts === 'subdomain' && central.parents.length === 0) {
      throw new TenancyError(
        'BAD_OPTION',
        `The route ${url} uses bySubdomain(), which needs a central domain. Set centralDomains: ['example.com']`
      )
    }

    const isPathOnly = listed === rules.sources && listed.every((source) => source.kind === 'path')
    if (mode === 'tenant' && isPathOnly && template === undefined && url !== undefined && !url.endsWith('*')) {
      throw new TenancyError(
        'BAD_OPTION',
        `The route ${url} is identified by byPath(), and has no :tenant parameter. Add one to its URL or prefix`
      )
    }

    if (site !== undefined && mode !== 'tenant') {
      throw new TenancyError(
        'BAD_OPTION',
        `The route ${url} is a site's own, so it must be a tenant route. Remove its mode`
      )
    }

    const routeConfig: RouteConfig = {
      url,
      name: rules.name,
      site: site?.name,
      isInternal: this.#pluginConfigs.has(Object(config)),
      mode,
      sources: byPath === undefined ? listed : [byPath, ...listed.filter((source) => source !== byPath)],
      hosts,
      vary: [...new Set(listed.flatMap((source) => source.vary))],
      pathPrefix,
      onResolveFailure: rules.onResolveFailure ?? onResolveFailure,
      isLenient: url === undefined && config === undefined
    }
    if (!routeConfig.isInternal) this.#recordForLinks(routeConfig)
    return routeConfig
  }

  #recordForLinks ({ url, site, mode, sources, pathPrefix }: RouteConfig): void {
    if (sources.some((source) => !source.readsHost)) this.identifiesWithoutHost = true
    if (url === undefined || site !== undefined) return
    if (pathPrefix === undefined && sources.some((source) => source.readsHost)) this.hostModes.add(mode)
    const parameters = pathPrefix?.pattern.filter((part) => typeof part !== 'string').length
    if (parameters === 1 && this.pathPrefix?.namesOwner !== false) this.pathPrefix = pathPrefix
    if (parameters === 2 && pathPrefix?.namesOwner === true) this.pathPrefix ??= pathPrefix
  }
}

function parsePathPrefix (template: string, by: PathPrefix['by']): PathPrefix {
  const pattern = parsePattern(template)
  return { pattern, by, namesOwner: pattern.some((part) => typeof part !== 'string' && part.name === 'owner') }
}

/** For once every plugin has loaded, since @fastify/cookie may be registered after this one. */
export function assertCookieSecret (instance: FastifyInstance, { sources }: Pick<RouteConfig, 'sources'>): void {
  if (!sources.some((source) => source.needsCookieSecret) || instance.hasDecorator('unsignCookie')) return
  throw new TenancyError(
    'BAD_OPTION',
    'byCookie() checks a signature, and has no secret. ' +
      'Register @fastify/cookie with one, or pass { secret } or { signed: false }'
  )
}
