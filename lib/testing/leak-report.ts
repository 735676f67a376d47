// Sums up the leak check's trials as a `LeakReport`.
import type { DeclaredRoute } from '../core/http/routes/route-configs.js'
import { formatRouteLabel } from './leak-targets.js'
import {
  findInconclusiveReason,
  hasMarker,
  isShownToOwnTenant,
  isSuccess,
  OUTSIDERS,
  type Parties,
  type Trial
} from './leak-trial.js'
import type { LeakReport, UnexercisedRoute } from './types.js'

/** A route that the check cannot call by itself. */
export interface UncalledRoute {
  readonly route: DeclaredRoute
  readonly reason: string
}

const listLabels = (trials: readonly Trial[]): string[] => [...new Set(trials.map(({ target }) => target.label))]

/**
 * Whether the test's own `requests` exercised a route that the check could not. Routes that share a method and a URL,
 * such as versions, have the same label, so all of them must have responded.
 */
function isCovered (
  { method, routerUrl, routeConfig: { mode } }: DeclaredRoute,
  routes: readonly DeclaredRoute[],
  conclusive: readonly Trial[]
): boolean {
  function listRespondingRoutes ({ target, own, central }: Trial): object[] {
    if (target.request.method !== method) return []
    const servesTenants = mode === 'tenant' || mode === 'universal'
    const results = [...servesTenants ? own : [], ...mode === 'tenant' ? [] : central]
    return results.filter(isSuccess).flatMap(({ handled }) => handled?.routerUrl === routerUrl ? [handled.config] : [])
  }
  const versions = routes.filter(
    (route) => route.method === method && route.routerUrl === routerUrl && route.routeConfig.mode === mode
  )
  return (
    conclusive.some((trial) => trial.target.route === undefined && listRespondingRoutes(trial).length > 0) &&
    new Set(conclusive.flatMap(listRespondingRoutes)).size >= versions.length
  )
}

export function buildReport (
  all: readonly Trial[],
  routes: readonly DeclaredRoute[],
  uncalled: readonly UncalledRoute[],
  parties: Parties
): LeakReport {
  const trials = all.filter(({ target }) => target.isNotFound !== true)
  const judged = trials.map((trial) => ({ trial, reason: findInconclusiveReason(trial, parties) }))
  const conclusive = judged.flatMap(({ trial, reason }) => reason === undefined ? [trial] : [])
  const inconclusive = judged.flatMap(({ trial, reason }) => {
    const { route, label } = trial.target
    if (reason === undefined || (route !== undefined && isCovered(route, routes, conclusive))) return []
    return [{ route: label, reason }]
  })
  const neverCalled = uncalled
    .filter(({ route }) => !isCovered(route, routes, conclusive))
    .map(({ route, reason }) => ({ route: formatRouteLabel(route), reason }))
  const unexercised: UnexercisedRoute[] = [...inconclusive, ...neverCalled].filter((item, index, items) =>
    index === items.findIndex(({ route, reason }) => route === item.route && reason === item.reason)
  )
  return {
    leaks: OUTSIDERS.flatMap((seenBy) =>
      listLabels(all.filter((trial) => hasMarker(trial[seenBy]))).map((route) => ({ route, seenBy }))
    ),
    shown: listLabels(trials.filter(isShownToOwnTenant)),
    exercised: listLabels(conclusive).filter((label) => !unexercised.some(({ route }) => route === label)),
    unexercised
  }
}
