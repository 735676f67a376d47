import type { FastifyInstance } from 'fastify'
import createRouter, { type HTTPMethod, type HTTPVersion, type Instance } from 'find-my-way'
import type { RouteConfig } from '../../../core/http/routes/route-configs.js'

export interface SiteRoute {
  readonly routeConfig: RouteConfig
  /** What the site's routes have in their URLs in the app's router, and after how many segments. */
  readonly mark: string
  readonly depth: number
  /** What ends a URL's path. */
  readonly delimiters: string
}

type Router = Instance<HTTPVersion.V1>

/** A digit per segment, lower for what the router prefers. */
export function rankOf (url: string): string {
  return url.split('/').filter((segment) => segment !== '').map((segment) => {
    const text = segment.replaceAll('::', '')
    return /^[^(]*\*/.test(text) ? 3 : /^:\w+\??$/.test(text) ? 2 : text.includes(':') ? 1 : 0
  }).join('')
}

/** Says which site's route, if any, a URL belongs to. The routes themselves are in the app's router. */
export class SiteTable {
  readonly #bySite = new Map<string, Router>()
  /** Each distinct URL once, for requests whose tenant only a site's route can identify. */
  readonly #ofAny: Router
  readonly #newRouter: () => Router
  readonly #ignoresSlash: boolean
  readonly #delimiters: string

  constructor (config: FastifyInstance['initialConfig']) {
    const own: Record<string, unknown> = { ...config.routerOptions }
    const isOn = (name: string): boolean => own[name] === true || Reflect.get(config, name) === true
    this.#ignoresSlash = isOn('ignoreTrailingSlash')
    this.#delimiters = isOn('useSemicolonDelimiter') ? '?#;' : '?#'
    this.#newRouter = () => createRouter({
      ...Object.fromEntries(
        ['ignoreTrailingSlash', 'ignoreDuplicateSlashes', 'useSemicolonDelimiter', 'allowUnsafeRegex'].map(
          (name) => [name, isOn(name)]
        )
      ),
      caseSensitive: own.caseSensitive !== false && config.caseSensitive !== false,
      maxParamLength: Math.max(Number(own.maxParamLength ?? 0), config.maxParamLength ?? 100)
    })
    this.#ofAny = this.#newRouter()
  }

  /** `withSlash` is for the `/` of a prefix, which Fastify serves both with and without it. */
  add (site: string, method: string, declared: Omit<SiteRoute, 'delimiters'>, withSlash: boolean): void {
    const route = { ...declared, delimiters: this.#delimiters }
    const own = this.#bySite.get(site) ?? this.#newRouter()
    this.#bySite.set(site, own)
    const { url = '/' } = route.routeConfig
    for (const router of [own, this.#ofAny]) {
      for (const each of withSlash && !this.#ignoresSlash && !url.endsWith('/') ? [url, `${url}/`] : [url]) {
        try {
          router.on(method as HTTPMethod, each, () => {}, route)
        } catch {
          // Either another route has this URL here already, or the URL is bad, which Fastify is about to report.
        }
      }
    }
  }

  /**
   * As in the router, a fixed segment goes before a parameter. Among equals the nearest site wins, and the common route
   * loses.
   */
  find (sites: readonly string[], method: string, url: string, commonUrl: string | undefined): SiteRoute | undefined {
    let best: SiteRoute | undefined
    let bestUrl = commonUrl
    for (const site of sites.toReversed()) {
      const route: SiteRoute | undefined = this.#bySite.get(site)?.find(method as HTTPMethod, url)?.store
      if (route === undefined || (bestUrl !== undefined && rankOf(route.routeConfig.url ?? '') > rankOf(bestUrl))) {
        continue
      }
      best = route
      bestUrl = route.routeConfig.url
    }
    return best
  }

  findAny (method: string, url: string): SiteRoute | undefined {
    return this.#ofAny.find(method as HTTPMethod, url)?.store
  }
}
