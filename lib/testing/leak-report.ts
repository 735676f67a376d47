import type { DeclaredRoute } from '../core/http/routes/route-configs.js'
import { labelOf } from './leak-targets.js'
import { flawOf, isSuccess, shows, showsToOwn, STRANGERS, type Parties, type Trial } from './leak-trial.js'
import type { LeakReport, UnexercisedRoute } from './types.js'

/** A route that the check cannot call by itself. */
export interface Uncalled {
  readonly route: DeclaredRoute
  readonly reason: string
}

const labels = (trials: readonly Trial[]): string[] => [...new Set(trials.map(({ target }) => target.label))]

/**
 * Whether the test's own requests stood in for a route. Versions of one URL cannot be told by name, so all must have
 * answered.
 */
function isCovered (
  { method, routed, routeConfig: { mode } }: DeclaredRoute,
  routes: readonly DeclaredRoute[],
  sound: readonly Trial[]
): boolean {
  const answeredIn = ({ target, own, central }: Trial): object[] => {
    const answers =
      target.request.method !== method
        ? []
        : mode === 'tenant'
          ? own
          : mode === 'universal'
            ? [...own, ...central]
            : central
    return answers.filter(isSuccess).flatMap(({ handled }) => handled?.routed === routed ? [handled.config] : [])
  }
  const versions = routes.filter(
    (route) => route.method === method && route.routed === routed && route.routeConfig.mode === mode
  )
  return (
    sound.some((trial) => trial.target.route === undefined && answeredIn(trial).length > 0) &&
    new Set(sound.flatMap(answeredIn)).size >= versions.length
  )
}

export function reportOf (
  all: readonly Trial[],
  routes: readonly DeclaredRoute[],
  uncalled: readonly Uncalled[],
  parties: Parties
): LeakReport {
  const trials = all.filter(({ target }) => target.isStray !== true)
  const judged = trials.map((trial) => ({ trial, reason: flawOf(trial, parties) }))
  const sound = judged.flatMap(({ trial, reason }) => reason === undefined ? [trial] : [])
  const unexercised: UnexercisedRoute[] = [
    ...judged.flatMap(
      ({
        trial: {
          target: { route, label }
        },
        reason
      }) => {
        return reason === undefined || (route !== undefined && isCovered(route, routes, sound))
          ? []
          : [{ route: label, reason }]
      }
    ),
    ...uncalled.flatMap(({ route, reason }) =>
      isCovered(route, routes, sound) ? [] : [{ route: labelOf(route), reason }]
    )
  ].filter(
    (item, index, items) =>
      index === items.findIndex(({ route, reason }) => route === item.route && reason === item.reason)
  )
  return {
    leaks: STRANGERS.flatMap((seenBy) =>
      labels(all.filter((trial) => shows(trial[seenBy]))).map((route) => ({ route, seenBy }))
    ),
    shown: labels(trials.filter(showsToOwn)),
    exercised: labels(sound).filter((label) => !unexercised.some(({ route }) => route === label)),
    unexercised
  }
}
