import { hasCode, TenancyError } from '../../../shared/errors.js'
import type { Visit } from '../../../core/http/identify/resolver.js'
import type { Detour } from '../../../core/http/on-request-hook.js'
import type { Tenant } from '../../../shared/tenant.js'
import { rankOf, type SiteRoute, type SiteTable } from './site-table.js'
import { Trip } from './reroute-state.js'

/** One hop to find the tenant, and one to its site. */
const MAX_HOPS = 2

/**
 * The router cannot know the tenant, so a request first reaches the common route, or none. Once its tenant is known it
 * is routed again if one of its sites has the URL. A site's route is entered only by a pass that found that out itself.
 */
export function siteDetour (table: SiteTable, sitesOf: (tenant: Tenant, owner: Tenant) => readonly string[]): Detour {
  function routeOf ({ entry, lineage, request }: Visit, commonUrl: string | undefined): SiteRoute | undefined {
    if (entry === null) return undefined
    const owner = lineage.fault === undefined ? lineage.ancestors.at(-1)?.tenant : undefined
    return table.find(sitesOf(entry.tenant, owner ?? entry.tenant), request.method, request.url, commonUrl)
  }

  function depart (visit: Visit, commonUrl: string | undefined, error: unknown): SiteRoute | undefined {
    const { plan, entry, request } = visit
    const any = table.findAny(request.method, request.url)
    if (any === undefined) return undefined
    const own = routeOf(visit, commonUrl)
    if (own !== undefined) return own
    // Only the site's route can tell whose request this is: none has named a tenant yet, or its path may name a branch.
    if (entry !== null && any.plan.pathPrefix === undefined) return undefined
    if (plan.url === undefined) return hasCode(error, 'NOT_FOUND') ? undefined : any
    const isBetter = plan.mode === 'central' ? error !== undefined : rankOf(any.plan.url ?? '') < rankOf(plan.url)
    return isBetter ? any : undefined
  }

  return (visit, reply, error) => {
    const { request, plan } = visit
    const trip = Trip.of(request.raw)
    trip?.arrive()
    // The client has typed the mark, and must meet nothing of the site's: no hook, and no not-found handler.
    if (plan.site !== undefined && trip?.site !== plan.site) return new Trip(request.raw, undefined).go('nowhere', request, reply)
    if (trip === undefined) {
      const commonUrl = plan.mode === 'central' ? undefined : plan.url
      const route = depart(visit, commonUrl, error)
      return route !== undefined && new Trip(request.raw, commonUrl).go(route, request, reply)
    }
    if (trip.site === undefined) return false
    // A constraint of the site's route was not met.
    if (plan.site === undefined || plan.url === undefined) return trip.go(undefined, request, reply)
    // A suspension or an outage is reported as on any route. Other refusals would only show that some site has this URL.
    if (error !== undefined && (!(error instanceof TenancyError) || error.tenant !== undefined || error.statusCode >= 500)) return false
    const route = routeOf(visit, trip.commonUrl)
    return route?.plan.site !== plan.site && trip.go(trip.hops < MAX_HOPS ? route : undefined, request, reply)
  }
}
