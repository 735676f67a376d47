import type { Tenant } from '../shared/tenant.js'
import type { Answer } from './leak-probe.js'
import type { Target } from './leak-targets.js'
import type { Leak } from './types.js'

export type Party = 'own' | Leak['seenBy']
export type Parties = Readonly<Record<Party, Tenant | null>>

/** What each party was answered for one target. */
export interface Trial extends Record<Party, Answer[]> {
  readonly target: Target
}

export const STRANGERS = ['tenant', 'central'] as const
const NAMES: Record<Party, string> = {
  own: "the marker's tenant",
  tenant: 'the other tenant',
  central: 'the central site'
}

export const isSuccess = ({ status = 0, fault, handled }: Answer): boolean =>
  status >= 200 && status < 300 && fault === undefined && handled?.threw === false

/** A 401 or a 429 is about the caller, and says nothing of what the route would show. */
const isRefusal = ({ status = 0, fault }: Answer): boolean =>
  status >= 400 && status < 500 && status !== 401 && status !== 429 && fault === undefined

export const shows = (answers: readonly Answer[]): boolean => answers.some(({ showsMarker }) => showsMarker)

/** The first call comes before any stranger's, and may itself have used the marker up. */
export const showsToOwn = ({ own }: Trial): boolean => shows(own.slice(1))

/** Whether some route showed the marker to its own tenant, and did not turn the other away merely for who it is. */
export function provesSomething (trials: readonly Trial[]): boolean {
  const gotIn = ({ status, handled }: Answer): boolean => status !== 401 && handled?.tenantId != null
  // Only then can a hook's 403 be taken for a check of whose row it is.
  const hasLogin = trials.some(({ tenant }) => tenant.some(gotIn))
  return trials.filter((trial) => trial.target.isStray !== true && showsToOwn(trial)).some(({ target, tenant }) => {
    return tenant.some(
      (answer) =>
        gotIn(answer) || (target.namesData && (answer.status === 404 || (answer.status === 403 && hasLogin)))
    )
  })
}

function describe (party: Party, { status = 0, fault }: Answer = { showsMarker: false }): string {
  if (fault !== undefined) return `${NAMES[party]} got no readable answer: ${fault}`
  return status >= 300 ? `${NAMES[party]} got ${status}` : `its handler did not answer ${NAMES[party]}`
}

/** Why a trial proves nothing, if it does not. */
export function flawOf (trial: Trial, parties: Parties): string | undefined {
  const { route, namesData } = trial.target
  const reached = (party: Party, { handled }: Answer): boolean => {
    return (
      handled?.tenantId === (parties[party]?.id ?? null) && (route === undefined || handled.routed === route.routed)
    )
  }
  const ran = (party: Party): boolean => trial[party].some((answer) => isSuccess(answer) && reached(party, answer))

  /** A refusal counts if it is about the data. A hook's 403 may as well be about a plan or a role. */
  function isTry (answer: Answer): boolean {
    if (reached('tenant', answer)) {
      return isSuccess(answer) || (isRefusal(answer) && (namesData || answer.status === 404))
    }
    return isRefusal(answer) && answer.status === 404 && namesData && route?.routeConfig.site === undefined
  }

  const mode = route?.routeConfig.mode
  if (mode === 'central' || mode === false) return ran('central') ? undefined : describe('central', trial.central[0])
  if (!ran('own')) {
    // The mode of a given request, or of a route that precedes the plugin, shows only in its answers.
    const servesNoTenant = trial.own.every((answer) =>
      answer.handled === undefined ? answer.status === 404 : answer.handled.tenantId === null
    )
    return mode !== 'tenant' && servesNoTenant && ran('central') ? undefined : describe('own', trial.own[0])
  }
  if (shows(trial.own) && !showsToOwn(trial)) return 'it showed the marker only once, before the others asked'
  const miss = trial.tenant.find((answer) => !isTry(answer))
  if (miss !== undefined) return describe('tenant', miss)
  const centralMiss =
    mode === 'universal' ? trial.central.find((answer) => !isSuccess(answer) && !isRefusal(answer)) : undefined
  return centralMiss === undefined ? undefined : describe('central', centralMiss)
}
