import type { FastifyInstance } from 'fastify'
import createRouter, { type HTTPMethod, type HTTPVersion, type Instance } from 'find-my-way'
import type { RouteConfig } from '../../../core/http/routes/route-configs.js'

export interface SiteRoute {
  readonly routeConfig: RouteConfig
  /** The extra path under which the site's routes are registered in the app's router. */
  readonly internalPrefix: string
  /** How many segments of the URL come before the internal prefix. */
  readonly depth: number
  /** The characters that end a URL's path. */
  readonly delimiters: string
}

type Router = Instance<HTTPVersion.V1>

/** Ranks a URL pattern with one digit per segment. A lower string is a pattern that the router prefers. */
export function rankPattern (url: string): string {
  return url.split('/').filter((segment) => segment !== '').map((segment) => {
    const text = segment.replaceAll('::', '')
    if (/^[^(]*\*/.test(text)) return 3 // a wildcard
    if (/^:\w+\??$/.test(text)) return 2 // a plain parameter
    return text.includes(':') ? 1 : 0 // a parameter with a pattern or other text, or else a static segment
  }).join('')
}

/** Finds which site's route, if any, matches a URL. It is only an index: the app's router serves the routes. */
export class SiteTable {
  readonly #bySite = new Map<string, Router>()
  /** The URLs of all sites together, for requests whose tenant can be identified only by a site's route. */
  readonly #allSites: Router
  readonly #createRouter: () => Router
  readonly #ignoresSlash: boolean
  readonly #delimiters: string

  constructor (config: FastifyInstance['initialConfig']) {
    const own: Record<string, unknown> = { ...config.routerOptions }
    const isOn = (name: string): boolean => own[name] === true || Reflect.get(config, name) === true
    this.#ignoresSlash = isOn('ignoreTrailingSlash')
    this.#delimiters = isOn('useSemicolonDelimiter') ? '?#;' : '?#'
    this.#createRouter = () => createRouter({
      ...Object.fromEntries(
        ['ignoreTrailingSlash', 'ignoreDuplicateSlashes', 'useSemicolonDelimiter', 'allowUnsafeRegex'].map(
          (name) => [name, isOn(name)]
        )
      ),
      caseSensitive: own.caseSensitive !== false && config.caseSensitive !== false,
      maxParamLength: Math.max(Number(own.maxParamLength ?? 0), config.maxParamLength ?? 100)
    })
    this.#allSites = this.#createRouter()
  }

  /** `withSlash` is for the `/` route of a prefix, which Fastify serves both with and without the trailing slash. */
  add (site: string, method: string, declared: Omit<SiteRoute, 'delimiters'>, withSlash: boolean): void {
    const route = { ...declared, delimiters: this.#delimiters }
    const own = this.#bySite.get(site) ?? this.#createRouter()
    this.#bySite.set(site, own)
    const { url = '/' } = route.routeConfig
    for (const router of [own, this.#allSites]) {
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
   * Finds the best match among these sites. As in the router, a static segment beats a parameter. On a tie, an earlier
   * site beats a later one, and any site beats the common route.
   */
  find (sites: readonly string[], method: string, url: string, commonUrl: string | undefined): SiteRoute | undefined {
    let best: SiteRoute | undefined
    let bestUrl = commonUrl
    for (const site of sites.toReversed()) {
      const route: SiteRoute | undefined = this.#bySite.get(site)?.find(method as HTTPMethod, url)?.store
      if (route === undefined) continue
      if (bestUrl !== undefined && rankPattern(route.routeConfig.url ?? '') > rankPattern(bestUrl)) continue
      best = route
      bestUrl = route.routeConfig.url
    }
    return best
  }

  findAny (method: string, url: string): SiteRoute | undefined {
    return this.#allSites.find(method as HTTPMethod, url)?.store
  }
}
