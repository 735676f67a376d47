import type { FastifyInstance, RouteOptions } from 'fastify'
import { getKernel, kKernel } from '../core/get-kernel.js'
import type { RouteMode } from '../core/http/routes/options.js'
import type { RouteConfig } from '../core/http/routes/route-configs.js'
import type { Kernel } from '../core/kernel.js'
import { findFamilyRoot } from '../core/scope/lineage.js'
import type { Tenant } from '../shared/tenant.js'

export interface ListedRoute {
  readonly method: string
  readonly url: string
  readonly mode: RouteMode
  /** `null` for a common route. */
  readonly site: string | null
  readonly name: string | null
}

/** Hears of an app's routes from before it has any, which the plugin cannot. */
export class RouteList {
  readonly #declared: Array<[FastifyInstance, RouteOptions]> = []

  watch (app: FastifyInstance): void {
    const declared = this.#declared
    app.addHook('onRoute', function (route) {
      declared.push([this, { ...route }])
    })
  }

  /** With a tenant, those that it is served, and the sites that it has them from. */
  async of (
    root: FastifyInstance,
    kernel: Kernel,
    tenant: Tenant | undefined
  ): Promise<{ sites: readonly string[]; routes: ListedRoute[] }> {
    const all = this.#declared.filter(([instance]) => instance.server === root.server).flatMap(([instance, route]) => {
      const isOurs = instance.hasDecorator(kKernel) && getKernel(instance) === kernel
      const routeConfig: Pick<RouteConfig, 'url' | 'mode' | 'site' | 'name'> = isOurs
        ? kernel.routes.build(instance, route.url, route.config?.tenancy)
        : { url: route.url, mode: false, site: undefined, name: undefined }
      return [route.method]
        .flat()
        .map((method) => ({
          method,
          url: routeConfig.url ?? '',
          mode: routeConfig.mode,
          site: routeConfig.site ?? null,
          name: routeConfig.name ?? null
        }))
    })
    const keyOf = ({ method, url, site }: ListedRoute, as: string = method): string =>
      `${as} ${site} ${url.replace(/\/$/, '')}`
    const keys = new Set(all.map((route) => keyOf(route)))
    const listed = all.filter((route) => route.method !== 'HEAD' || !keys.has(keyOf(route, 'GET')))
      .sort((a, b) => a.url < b.url ? -1 : Number(a.url > b.url))
    if (tenant === undefined) return { sites: [], routes: listed }

    const sites =
      kernel.hooks.first('sites')?.(tenant, findFamilyRoot(tenant, await kernel.families.findLineage(tenant))) ?? []
    // A route that looks no tenant up is never replaced.
    const rankOf = ({ site, mode }: ListedRoute): number =>
      mode === false ? -1 : site === null ? sites.length : sites.indexOf(site)
    const addressOf = ({ method, url }: ListedRoute): string => `${method} ${url.replace(/:\w+/g, ':')}`
    const served = listed.filter(({ mode, site }) => mode !== 'central' && (site === null || sites.includes(site)))
    const best = new Map<string, number>()
    for (const route of served) {
      best.set(addressOf(route), Math.min(rankOf(route), best.get(addressOf(route)) ?? Infinity))
    }
    return { sites, routes: served.filter((route) => rankOf(route) === best.get(addressOf(route))) }
  }
}
