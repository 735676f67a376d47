import type { HookTypes } from '../../../core/hooks.js'
import type { Resolution } from '../../../core/http/identify/resolver.js'
import { hasCode, TenancyError } from '../../../shared/errors.js'
import { RerouteState } from './reroute-state.js'
import { rankOf, type SiteRoute, type SiteTable } from './site-table.js'

/** One hop to find the tenant, and one to its site. */
const MAX_HOPS = 2

/**
 * The router cannot know the tenant, so a request first reaches the common route, or none. Once its tenant is known it
 * is routed again if one of its sites has the URL. A site's route is entered only by a pass that found that out itself.
 */
export function createSiteRouter (table: SiteTable, findSites: HookTypes['sites']): HookTypes['reroute'] {
  function routeOf ({ entry, lineage, request }: Resolution, commonUrl: string | undefined): SiteRoute | undefined {
    if (entry === null) return undefined
    const owner = lineage.fault === undefined ? lineage.ancestors.at(-1)?.tenant : undefined
    return table.find(findSites(entry.tenant, owner ?? entry.tenant), request.method, request.url, commonUrl)
  }

  function depart (resolution: Resolution, commonUrl: string | undefined, error: unknown): SiteRoute | undefined {
    const { routeConfig, entry, request } = resolution
    const any = table.findAny(request.method, request.url)
    if (any === undefined) return undefined
    const own = routeOf(resolution, commonUrl)
    if (own !== undefined) return own
    // Only the site's route can tell whose request this is: none has named a tenant yet, or its path may name a branch.
    if (entry !== null && any.routeConfig.pathPrefix === undefined) return undefined
    if (routeConfig.url === undefined) return hasCode(error, 'NOT_FOUND') ? undefined : any
    const isBetter =
      routeConfig.mode === 'central'
        ? error !== undefined
        : rankOf(any.routeConfig.url ?? '') < rankOf(routeConfig.url)
    return isBetter ? any : undefined
  }

  return (resolution, reply, error) => {
    const { request, routeConfig } = resolution
    const trip = RerouteState.of(request.raw)
    trip?.arrive()
    // The client has typed the mark, and must meet nothing of the site's: no hook, and no not-found handler.
    if (routeConfig.site !== undefined && trip?.site !== routeConfig.site) {
      return new RerouteState(request.raw, undefined).go('nowhere', request, reply)
    }
    if (trip === undefined) {
      const commonUrl = routeConfig.mode === 'central' ? undefined : routeConfig.url
      const route = depart(resolution, commonUrl, error)
      return route !== undefined && new RerouteState(request.raw, commonUrl).go(route, request, reply)
    }
    if (trip.site === undefined) return false
    // A constraint of the site's route was not met.
    if (routeConfig.site === undefined || routeConfig.url === undefined) return trip.go(undefined, request, reply)
    // A suspension or an outage is reported as on any route. Other refusals would only show that some site has this
    // URL.
    if (
      error !== undefined &&
      (!(error instanceof TenancyError) || error.tenant !== undefined || error.statusCode >= 500)
    ) {
      return false
    }
    const route = routeOf(resolution, trip.commonUrl)
    return (
      route?.routeConfig.site !== routeConfig.site && trip.go(trip.hops < MAX_HOPS ? route : undefined, request, reply)
    )
  }
}
