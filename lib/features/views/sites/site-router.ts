import type { HookTypes } from '../../../core/hooks.js'
import type { Resolution } from '../../../core/http/identify/resolver.js'
import { hasCode, TenancyError } from '../../../shared/errors.js'
import { RerouteState } from './reroute-state.js'
import { rankPattern, type SiteRoute, type SiteTable } from './site-table.js'

/** A request may need one reroute to identify its tenant, and another to reach that tenant's site. */
const MAX_REROUTES = 2

function isReportable (error: unknown): boolean {
  return !(error instanceof TenancyError) || error.tenant !== undefined || error.statusCode >= 500
}

/**
 * Creates the hook that sends requests to their sites' routes.
 *
 * Fastify's router does not know the tenant, so a request first reaches the common route, or no route. Once its tenant
 * is known, it is routed again if one of the tenant's sites has the URL. The hook then runs again on the site's route,
 * and lets the request in only if the tenant that is identified there has that site.
 */
export function createSiteRouter (table: SiteTable, findSites: HookTypes['sites']): HookTypes['reroute'] {
  function findTenantRoute (
    { entry, lineage, request }: Resolution,
    commonUrl: string | undefined
  ): SiteRoute | undefined {
    if (entry === null) return undefined
    const familyRoot = lineage.fault === undefined ? lineage.ancestors.at(-1)?.tenant : undefined
    return table.find(findSites(entry.tenant, familyRoot ?? entry.tenant), request.method, request.url, commonUrl)
  }

  /** Chooses the site's route, if any, for a request that has not been rerouted yet. */
  function chooseFirstRoute (
    resolution: Resolution,
    commonUrl: string | undefined,
    error: unknown
  ): SiteRoute | undefined {
    const { routeConfig, entry, request } = resolution
    const candidate = table.findAny(request.method, request.url)
    if (candidate === undefined) return undefined
    const own = findTenantRoute(resolution, commonUrl)
    if (own !== undefined) return own
    // Another site has this URL. Its route may still identify a different tenant: if no tenant has been found yet, or
    // if its path can name a branch. Otherwise there is no point in trying it.
    if (entry !== null && candidate.routeConfig.pathPrefix === undefined) return undefined
    if (routeConfig.url === undefined) return hasCode(error, 'NOT_FOUND') ? undefined : candidate
    const isBetter =
      routeConfig.mode === 'central'
        ? error !== undefined
        : rankPattern(candidate.routeConfig.url ?? '') < rankPattern(routeConfig.url)
    return isBetter ? candidate : undefined
  }

  return (resolution, reply, error) => {
    const { request, routeConfig } = resolution
    const state = RerouteState.find(request.raw)
    state?.restoreUrl()
    // The client sent the internal prefix itself. None of the site's hooks may run, nor its not-found handler.
    if (routeConfig.site !== undefined && state?.site !== routeConfig.site) {
      return new RerouteState(request.raw, undefined).sendTo('not-found', request, reply)
    }
    if (state === undefined) {
      const commonUrl = routeConfig.mode === 'central' ? undefined : routeConfig.url
      const route = chooseFirstRoute(resolution, commonUrl, error)
      return route !== undefined && new RerouteState(request.raw, commonUrl).sendTo(route, request, reply)
    }
    if (state.site === undefined) return false
    // The site's route did not match, because of one of its constraints. Go back to the original URL.
    if (routeConfig.site === undefined || routeConfig.url === undefined) return state.sendTo(undefined, request, reply)
    // A suspension or a server error is reported as on any route. Other refusals are not reported from here, since that
    // would reveal that some site has this URL.
    if (error !== undefined && isReportable(error)) return false
    const route = findTenantRoute(resolution, state.commonUrl)
    if (route?.routeConfig.site === routeConfig.site) return false
    return state.sendTo(state.rerouteCount < MAX_REROUTES ? route : undefined, request, reply)
  }
}
