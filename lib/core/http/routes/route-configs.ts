import type { FastifyInstance } from 'fastify'
import { TenancyError } from '../../../shared/errors.js'
import type { TenantStatus } from '../../../shared/tenant.js'
import type { HostRule } from '../../registry/queries.js'
import type { Settings } from '../../settings.js'
import { ParsedIdentifier } from '../identify/parsed-identifier.js'
import { parsePattern, type Pattern } from '../links/pattern.js'
import { parseRules, type FailureHook, type RouteMode, type RouteRules, type RouteTenancy } from './options.js'

/** The part of a route's URL up to the end of its `:tenant` segment. */
export interface PathPrefix {
  readonly pattern: Pattern
  readonly by: 'slug' | 'id'
  /** Whether `:owner` comes before `:tenant`. A later one, as in `/:tenant/repos/:owner`, is an ordinary parameter. */
  readonly namesOwner: boolean
}

/** The tenancy settings that apply to one route. They are computed once, and not for each request. */
export interface RouteConfig {
  /** The URL as clients see it. `undefined` for a not-found handler. */
  readonly url: string | undefined
  readonly name: string | undefined
  /** The white-label site that the route belongs to, if any. */
  readonly site: string | undefined
  /** Whether a plugin added the route for its own use. */
  readonly isInternal: boolean
  readonly mode: RouteMode
  readonly identifiers: readonly ParsedIdentifier[]
  /** Which host identifiers the app or this route uses, if any. */
  readonly hosts: HostRule | null
  readonly vary: readonly string[]
  readonly pathPrefix: PathPrefix | undefined
  readonly onResolveFailure: FailureHook | undefined
  /** The statuses, besides `active`, in which the route serves a tenant. */
  readonly allowStatuses: readonly TenantStatus[]
  /** True for a URL with no route, which stays a 404 whatever is wrong with its tenant. */
  readonly isDefaultNotFound: boolean
}

/** One method of one route. */
export interface DeclaredRoute {
  readonly method: string
  /** The URL in Fastify's router. For a site's route it includes the site's internal prefix. */
  readonly routerUrl: string
  readonly routeConfig: RouteConfig
  /** Whether the app gave it router constraints, such as a version. */
  readonly isConstrained: boolean
}

export const kGroupRules: unique symbol = Symbol('fastify-tenancy.group')

export function getGroupRules (instance: FastifyInstance): RouteRules {
  return (instance as { [kGroupRules]?: RouteRules })[kGroupRules] ?? {}
}

function deriveHostRule (identifiers: readonly ParsedIdentifier[]): HostRule | null {
  const has = (kind: ParsedIdentifier['kind']): boolean => identifiers.some((identifier) => identifier.kind === kind)
  if (has('subdomain')) return has('domain') ? 'either' : 'subdomain'
  return has('domain') ? 'domain' : null
}

/**
 * Builds each route's `RouteConfig` from its own options, its group's and the app's. It also records how the app's
 * routes identify tenants, which decides the form of links.
 */
export class RouteConfigs {
  readonly hosts: HostRule | null
  /** Whether any route can name a tenant by something other than its host. */
  identifiesWithoutHost: boolean
  /** The modes of the app's routes that find their tenant by host alone. */
  readonly hostModes: Set<RouteMode> = new Set()
  /** The path prefix for links: that of the first route whose prefix has no other parameter, or else only `:owner`. */
  pathPrefix: PathPrefix | undefined
  /** The routes that were declared after the core plugin loaded. */
  readonly declared: DeclaredRoute[] = []
  /**
   * For each method, the output of `printRoutes()` when the core plugin loaded. It is the only record of earlier
   * routes.
   */
  readonly earlyTrees: Map<string, string> = new Map()
  readonly #settings: Settings
  readonly #pluginConfigs = new WeakSet<object>()

  constructor (settings: Settings) {
    this.#settings = settings
    this.hosts = deriveHostRule(settings.identifiers)
    this.identifiesWithoutHost = settings.identifiers.some((identifier) => !identifier.readsHost)
  }

  /** Makes the config of a plugin's own route. Such a route does not show how the app identifies its tenants. */
  markAsPluginRoute (rules: Pick<RouteTenancy, 'mode' | 'identify'> = {}): RouteTenancy {
    const config: RouteTenancy = { mode: 'tenant', ...rules }
    this.#pluginConfigs.add(config)
    return config
  }

  /** `routerUrl` is the URL in Fastify's router, and `undefined` for a not-found handler. */
  build (instance: FastifyInstance, routerUrl: string | undefined, config: unknown): RouteConfig {
    const { defaultMode, identifiers: appIdentifiers, onResolveFailure, central } = this.#settings
    const { site, ...group } = getGroupRules(instance)
    const url = site === undefined || routerUrl === undefined
      ? routerUrl
      : routerUrl.replace(site.internalPrefix, '') || '/'
    const rules = { ...group, ...parseRules(`config.tenancy of ${url ?? 'the not-found handler'}`, config) }
    const mode = rules.mode ?? defaultMode
    const listed = mode === 'tenant' || mode === 'universal' ? rules.identifiers ?? appIdentifiers : []
    const byPath = listed.find((identifier) => identifier.kind === 'path')
    const template = /^.*?:tenant\b(?:\([^/]*\))?[^/]*/.exec(url ?? '')?.[0]
    const pathPrefix = byPath !== undefined && template !== undefined ? parsePathPrefix(template, byPath.by) : undefined
    const hosts = deriveHostRule([...appIdentifiers, ...listed])
    if (hosts === 'subdomain' && central.parents.length === 0) {
      throw new TenancyError(
        'BAD_OPTION',
        `The route ${url} uses bySubdomain(), which needs a central domain. Set centralDomains: ['example.com']`
      )
    }

    const isPathOnly = listed === rules.identifiers && listed.every((identifier) => identifier.kind === 'path')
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

    const { allowStatuses = [] } = rules
    if (allowStatuses.length > 0 && (mode === 'central' || mode === false)) {
      throw new TenancyError(
        'BAD_OPTION',
        `The route ${url} looks up no tenant, so allowStatuses does nothing. Remove it, or use the mode 'tenant'`
      )
    }

    const routeConfig: RouteConfig = {
      url,
      name: rules.name,
      site: site?.name,
      isInternal: this.#pluginConfigs.has(Object(config)),
      mode,
      identifiers: byPath === undefined ? listed : [byPath, ...listed.filter((identifier) => identifier !== byPath)],
      hosts,
      vary: [...new Set(listed.flatMap((identifier) => identifier.vary))],
      pathPrefix,
      onResolveFailure: rules.onResolveFailure ?? onResolveFailure,
      allowStatuses,
      isDefaultNotFound: url === undefined && config === undefined
    }
    if (!routeConfig.isInternal) this.#recordForLinks(routeConfig)
    return routeConfig
  }

  #recordForLinks ({ url, site, mode, identifiers, pathPrefix }: RouteConfig): void {
    if (identifiers.some((identifier) => !identifier.readsHost)) this.identifiesWithoutHost = true
    if (url === undefined || site !== undefined) return
    if (pathPrefix === undefined && identifiers.some((identifier) => identifier.readsHost)) this.hostModes.add(mode)
    const parameters = pathPrefix?.pattern.filter((part) => typeof part !== 'string').length
    if (parameters === 1 && this.pathPrefix?.namesOwner !== false) this.pathPrefix = pathPrefix
    if (parameters === 2 && pathPrefix?.namesOwner === true) this.pathPrefix ??= pathPrefix
  }
}

function parsePathPrefix (template: string, by: PathPrefix['by']): PathPrefix {
  const pattern = parsePattern(template)
  return { pattern, by, namesOwner: pattern.some((part) => typeof part !== 'string' && part.name === 'owner') }
}

/** Call it once every plugin has loaded, because @fastify/cookie may be registered after the core plugin. */
export function assertCookieSecret (
  instance: FastifyInstance,
  { identifiers }: Pick<RouteConfig, 'identifiers'>
): void {
  if (!identifiers.some((identifier) => identifier.needsCookieSecret) || instance.hasDecorator('unsignCookie')) return
  throw new TenancyError(
    'BAD_OPTION',
    'byCookie() checks a signature, and has no secret. ' +
      'Register @fastify/cookie with one, or pass { secret } or { signed: false }'
  )
}
