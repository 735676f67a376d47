import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Hooks } from '../../hooks.js'
import type { RouteConfig } from '../routes/route-configs.js'
import { parsePattern, type Pattern } from './pattern.js'
import type { Target } from './target.js'

export interface NamedRoute {
  readonly routeConfig: RouteConfig
  readonly pattern: Pattern
}

/** One name may stand for a route that is mounted twice: once for hosts, and once under a tenant's path. */
export interface Mounts {
  byHost?: NamedRoute
  byPath?: NamedRoute
}

const toKey = (site: string, name: string): string => `${site}/${name}`

/** The routes that have a name. */
export class RouteNames {
  readonly #hooks: Hooks
  readonly #mounts = new Map<string, Mounts>()
  readonly #namesOfSiteRoutes = new Set<string>()

  constructor (hooks: Hooks) {
    this.#hooks = hooks
  }

  add (routeConfig: RouteConfig): void {
    const { name, url, site } = routeConfig
    if (name === undefined || url === undefined) return
    const key = toKey(site ?? '', name)
    const mounts = this.#mounts.get(key) ?? {}
    const kind = routeConfig.pathPrefix === undefined ? 'byHost' : 'byPath'
    const earlier = mounts[kind]?.routeConfig
    // Routes with the same URL and mode may share a name, such as a GET route and its HEAD route or its form's POST
    // route.
    if (
      earlier !== undefined &&
      (earlier.url?.replace(/\/$/, '') !== url.replace(/\/$/, '') || earlier.mode !== routeConfig.mode)
    ) {
      throw new TenancyError(
        'BAD_OPTION',
        `The routes ${earlier.url} and ${url} are both named ${quote(name)}. Rename one`
      )
    }
    mounts[kind] ??= { routeConfig, pattern: parsePattern(url) }
    this.#mounts.set(key, mounts)
    if (site !== undefined) this.#namesOfSiteRoutes.add(name)
  }

  find (name: string, { tenant, owner }: Target): Mounts | undefined {
    const sites =
      tenant === null || !this.#namesOfSiteRoutes.has(name)
        ? []
        : (this.#hooks.first('sites')?.(tenant, owner ?? tenant) ?? [])
    return [...sites, ''].map((site) => this.#mounts.get(toKey(site, name))).find((mounts) => mounts !== undefined)
  }
}
