import type { FastifyInstance, RouteOptions } from 'fastify'
import { getKernel, kKernel } from '../core/get-kernel.js'
import type { RouteMode } from '../core/http/routes/options.js'
import type { RouteConfig } from '../core/http/routes/route-configs.js'
import type { Kernel } from '../core/kernel.js'
import { findFamilyRoot } from '../core/scope/lineage.js'
import type { Tenant, TenantStatus } from '../shared/tenant.js'

export interface ListedRoute {
  readonly method: string
  readonly url: string
  readonly mode: RouteMode
  /** `null` for a common route. */
  readonly site: string | null
  readonly name: string | null
  /** Left out unless the route has some. */
  readonly allowStatuses?: readonly TenantStatus[]
}

/**
 * Collects an app's routes for the `routes` command. Its hook is added as soon as the Fastify instance exists, so it
 * also sees routes that are declared before the tenancy plugin is registered.
 */
export class RouteList {
  readonly #declared: Array<[FastifyInstance, RouteOptions]> = []

  watch (app: FastifyInstance): void {
    const declared = this.#declared
    app.addHook('onRoute', function (route) {
      declared.push([this, { ...route }])
    })
  }

  /** Lists every route, or with a tenant only the routes that serve it, along with its sites in order of lookup. */
  async list (
    root: FastifyInstance,
    kernel: Kernel,
    tenant: Tenant | undefined
  ): Promise<{ sites: readonly string[]; routes: ListedRoute[] }> {
    const routes = this.#listAll(root, kernel)
    if (tenant === undefined) return { sites: [], routes }
    const findSites = kernel.hooks.first('sites')
    const sites = findSites?.(tenant, findFamilyRoot(tenant, await kernel.families.findLineage(tenant))) ?? []
    return { sites, routes: selectServed(routes, sites) }
  }

  /** Sorts the routes by URL, and leaves out each HEAD route that merely accompanies a GET route. */
  #listAll (root: FastifyInstance, kernel: Kernel): ListedRoute[] {
    const all = this.#declared.filter(([instance]) => instance.server === root.server).flatMap(([instance, route]) => {
      const isOurs = instance.hasDecorator(kKernel) && getKernel(instance) === kernel
      const routeConfig: Pick<RouteConfig, 'url' | 'mode' | 'site' | 'name' | 'allowStatuses'> = isOurs
        ? kernel.routes.build(instance, route.url, route.config?.tenancy)
        : { url: route.url, mode: false, site: undefined, name: undefined, allowStatuses: [] }
      const { url = '', mode, site = null, name = null, allowStatuses } = routeConfig
      const allowed = allowStatuses.length > 0 && { allowStatuses }
      return [route.method].flat().map((method) => ({ method, url, mode, site, name, ...allowed }))
    })
    const toKey = (method: string, { url, site }: ListedRoute): string => `${method} ${site} ${url.replace(/\/$/, '')}`
    const keys = new Set(all.map((route) => toKey(route.method, route)))
    return all.filter((route) => route.method !== 'HEAD' || !keys.has(toKey('GET', route)))
      .sort((a, b) => a.url < b.url ? -1 : Number(a.url > b.url))
  }
}

/** Keeps the routes that serve a tenant with these sites. Where several have one address, the lowest rank wins. */
function selectServed (routes: readonly ListedRoute[], sites: readonly string[]): ListedRoute[] {
  function getRank ({ site, mode }: ListedRoute): number {
    // A route that identifies no tenant is never replaced by a site's route.
    if (mode === false) return -1
    return site === null ? sites.length : sites.indexOf(site)
  }
  const toAddress = ({ method, url }: ListedRoute): string => `${method} ${url.replace(/:\w+/g, ':')}`
  const served = routes.filter(({ mode, site }) => mode !== 'central' && (site === null || sites.includes(site)))
  const best = new Map<string, number>()
  for (const route of served) {
    best.set(toAddress(route), Math.min(getRank(route), best.get(toAddress(route)) ?? Infinity))
  }
  return served.filter((route) => getRank(route) === best.get(toAddress(route)))
}
