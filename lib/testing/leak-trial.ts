// Judges the responses of the leak check: whether they show the marker, and whether its absence proves anything.
import type { Tenant } from '../shared/tenant.js'
import type { ProbeResult } from './leak-probe.js'
import type { Target } from './leak-targets.js'
import type { Leak } from './types.js'

/** Who sends a request: the tenant that has the marker (`own`), the other tenant, or the central site. */
export type Party = 'own' | Leak['seenBy']
export type Parties = Readonly<Record<Party, Tenant | null>>

/** The responses that each party got for one target. */
export interface Trial extends Record<Party, ProbeResult[]> {
  readonly target: Target
  /** Whether its requests called a DataLoader that more than one party has called. */
  callsSharedLoader: boolean
  /** Whether an outsider saw the marker while no other request was running. */
  leaksWithoutOverlap: boolean
}

/** The parties that must not see the marker. */
export const OUTSIDERS = ['tenant', 'central'] as const
const NAMES: Record<Party, string> = {
  own: "the marker's tenant",
  tenant: 'the other tenant',
  central: 'the central site'
}

export const isSuccess = ({ status = 0, readError, handled }: ProbeResult): boolean =>
  status >= 200 && status < 300 && readError === undefined && handled?.threw === false

/** A 4xx response, except for 401 and 429. Those are about the caller, and say nothing of what the route would show. */
const isRefusal = ({ status = 0, readError }: ProbeResult): boolean =>
  status >= 400 && status < 500 && status !== 401 && status !== 429 && readError === undefined

export const hasMarker = (results: readonly ProbeResult[]): boolean => results.some(({ showsMarker }) => showsMarker)

/**
 * Ignores the first call. It comes before any outsider's, and may have consumed the marker, as with a flash message.
 */
export const isShownToOwnTenant = ({ own }: Trial): boolean => hasMarker(own.slice(1))

/**
 * Whether some route showed the marker to its own tenant, and either let the other tenant reach its handler or refused
 * it the particular data. A route that refuses the other tenant outright proves nothing.
 */
export function isConclusive (trials: readonly Trial[]): boolean {
  const isAdmitted = ({ status, handled }: ProbeResult): boolean => status !== 401 && handled?.tenantId != null
  // A hook's 403 counts as an ownership check only if the other tenant's login is known to work on some route.
  const hasLogin = trials.some(({ tenant }) => tenant.some(isAdmitted))
  const revealing = trials.filter((trial) => trial.target.isNotFound !== true && isShownToOwnTenant(trial))
  return revealing.some(({ target, tenant }) => tenant.some((result) => {
    const isDeniedData = result.status === 404 || (result.status === 403 && hasLogin)
    return isAdmitted(result) || (target.refersToData && isDeniedData)
  }))
}

function describe (party: Party, { status = 0, readError }: ProbeResult = { showsMarker: false }): string {
  if (readError !== undefined) return `${NAMES[party]} got no readable answer: ${readError}`
  return status >= 300 ? `${NAMES[party]} got ${status}` : `its handler did not answer ${NAMES[party]}`
}

/** Returns the reason why a trial proves nothing, or `undefined` if it is conclusive. */
export function findInconclusiveReason (trial: Trial, parties: Parties): string | undefined {
  const { route, refersToData } = trial.target
  const hasReachedHandler = (party: Party, { handled }: ProbeResult): boolean => {
    return (
      handled?.tenantId === (parties[party]?.id ?? null) &&
      (route === undefined || handled.routerUrl === route.routerUrl)
    )
  }
  const hasSucceeded = (party: Party): boolean =>
    trial[party].some((result) => isSuccess(result) && hasReachedHandler(party, result))

  /**
   * Whether the other tenant's request really tested the route. A refusal counts only if it is about the data, and a
   * hook's 403 may just as well be about a plan or a role.
   */
  function isRealAttempt (result: ProbeResult): boolean {
    if (hasReachedHandler('tenant', result)) {
      return isSuccess(result) || (isRefusal(result) && (refersToData || result.status === 404))
    }
    return isRefusal(result) && result.status === 404 && refersToData && route?.routeConfig.site === undefined
  }

  const mode = route?.routeConfig.mode
  if (mode === 'central' || mode === false) {
    return hasSucceeded('central') ? undefined : describe('central', trial.central[0])
  }
  if (!hasSucceeded('own')) {
    // The mode is unknown for the test's own requests, and for routes that were declared before the plugin. Their
    // responses show whether they are central.
    const servesNoTenant = trial.own.every((result) =>
      result.handled === undefined ? result.status === 404 : result.handled.tenantId === null
    )
    return mode !== 'tenant' && servesNoTenant && hasSucceeded('central') ? undefined : describe('own', trial.own[0])
  }
  if (hasMarker(trial.own) && !isShownToOwnTenant(trial)) {
    return 'it showed the marker only once, before the others asked'
  }
  const miss = trial.tenant.find((result) => !isRealAttempt(result))
  if (miss !== undefined) return describe('tenant', miss)
  const centralMiss =
    mode === 'universal' ? trial.central.find((result) => !isSuccess(result) && !isRefusal(result)) : undefined
  return centralMiss === undefined ? undefined : describe('central', centralMiss)
}
