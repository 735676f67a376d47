import { TenancyError } from '../../../shared/errors.js'
import type { RouteConfig } from '../routes/route-configs.js'
import type { Tenant } from '../../../shared/tenant.js'
import { quote } from '../../../shared/text.js'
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
  /** The sites whose own routes a tenant is served, the nearest first. The views plugin sets it. */
  findSites: ((tenant: Tenant, owner: Tenant) => readonly string[]) | undefined
  readonly #mounts = new Map<string, Mounts>()
  readonly #ofSites = new Set<string>()

  add (routeConfig: RouteConfig): void {
    const { name, url, site } = routeConfig
    if (name === undefined || url === undefined) return
    const key = toKey(site ?? '', name)
    const mounts = this.#mounts.get(key) ?? {}
    const kind = routeConfig.pathPrefix === undefined ? 'byHost' : 'byPath'
    const earlier = mounts[kind]?.routeConfig
    // A GET route's HEAD twin and a form's POST have its URL.
    if (earlier !== undefined && (earlier.url?.replace(/\/$/, '') !== url.replace(/\/$/, '') || earlier.mode !== routeConfig.mode)) {
      throw new TenancyError('BAD_OPTION', `The routes ${earlier.url} and ${url} are both named ${quote(name)}. Rename one`)
    }
    mounts[kind] ??= { routeConfig, pattern: parsePattern(url) }
    this.#mounts.set(key, mounts)
    if (site !== undefined) this.#ofSites.add(name)
  }

  find (name: string, { tenant, owner }: Target): Mounts | undefined {
    const sites = tenant === null || !this.#ofSites.has(name) ? [] : this.findSites?.(tenant, owner ?? tenant) ?? []
    return [...sites, ''].map((site) => this.#mounts.get(toKey(site, name))).find((mounts) => mounts !== undefined)
  }
}
