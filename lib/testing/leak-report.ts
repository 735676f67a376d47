import type { DeclaredRoute } from '../routes/plans.js'
import type { Tenant } from '../tenants/tenant.js'
import type { Answer } from './answers.js'
import { labelOf, type Target } from './leak-targets.js'
import type { Leak, LeakReport, UnexercisedRoute } from './types.js'

export type Party = 'own' | Leak['seenBy']
type Parties = Readonly<Record<Party, Tenant | null>>

/** What each party was answered for one target. */
export interface Trial extends Record<Party, Answer[]> {
  readonly target: Target
}

export const STRANGERS = ['tenant', 'central'] as const

const isSuccess = ({ status = 0, fault, handled }: Answer): boolean => status >= 200 && status < 300 && fault === undefined && handled !== undefined

/** A 401 or a 429 is about the caller, and says nothing of what the route would show. */
const isRefusal = ({ status = 0, fault }: Answer): boolean => status >= 400 && status < 500 && status !== 401 && status !== 429 && fault === undefined

/** Why a trial proves nothing, if it does not. */
function flawOf (trial: Trial, parties: Parties): string | undefined {
  const { route } = trial.target
  const ran = (party: Party): boolean => trial[party].some((answer) => {
    return isSuccess(answer) && answer.handled?.tenantId === (parties[party]?.id ?? null) && (route === undefined || answer.handled.routed === route.routed)
  })
  const describe = (who: string, { status = 0, fault }: Answer = { showsMarker: false }): string => {
    if (fault !== undefined) return `${who} got no readable answer: ${fault}`
    return status >= 300 ? `${who} got ${status}` : `its handler did not run for ${who}`
  }
  const mode = route?.plan.mode
  if (mode === 'central' || mode === false) return ran('central') ? undefined : describe('the central site', trial.central[0])
  if (!ran('own')) return mode !== 'tenant' && ran('central') && trial.own.every(({ handled }) => handled?.tenantId == null) ? undefined : describe("the marker's tenant", trial.own[0])
  const failure = trial.tenant.find((answer) => !isSuccess(answer) && !isRefusal(answer))
  return failure === undefined ? undefined : describe('the other tenant', failure)
}

export function reportOf (trials: readonly Trial[], uncalled: ReadonlyArray<{ route: DeclaredRoute, reason: string }>, parties: Parties): LeakReport {
  const shows = (answers: readonly Answer[]): boolean => answers.some(({ showsMarker }) => showsMarker)
  const labels = (some: readonly Trial[]): string[] => [...new Set(some.map(({ target }) => target.label))]
  const judged = trials.map((trial) => ({ trial, reason: flawOf(trial, parties) }))
  const sound = judged.flatMap(({ trial, reason }) => reason === undefined ? [trial] : [])
  const isCovered = ({ method, routed }: DeclaredRoute): boolean => sound.some(({ target, own, central }) => {
    return target.route === undefined && target.request.method === method && [...own, ...central].some(({ handled }) => handled?.routed === routed)
  })
  const unexercised: UnexercisedRoute[] = [
    ...judged.flatMap(({ trial: { target }, reason }) => reason === undefined || (target.route !== undefined && isCovered(target.route)) ? [] : [{ route: target.label, reason }]),
    ...uncalled.flatMap(({ route, reason }) => isCovered(route) ? [] : [{ route: labelOf(route), reason }])
  ]
  return {
    leaks: STRANGERS.flatMap((seenBy) => labels(trials.filter((trial) => shows(trial[seenBy]))).map((route) => ({ route, seenBy }))),
    shown: labels(trials.filter(({ own }) => shows(own))),
    exercised: labels(sound),
    unexercised
  }
}
