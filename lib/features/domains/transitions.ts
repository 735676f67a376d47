// The rules that turn a check's findings into a domain's next state and its event.
import type { Finding } from './findings.js'
import type { DomainsSettings } from './settings.js'
import { isAbandoned, type DomainState } from './state.js'
import type { DomainEvents } from './types.js'

/** What one check found. */
export interface Check {
  readonly startedAt: number
  /** Set for a call of `verify`, since the customer has probably just changed their records. */
  readonly restartsBackoff: boolean
  /** Whether the domain may be added. It is yes for a domain that is verified already. */
  readonly approval: Finding
  /** Not asked until the TXT record has been found. */
  readonly pointing?: Finding
  readonly addresses?: readonly string[]
}

export interface Transition {
  /** `null` if the domain has expired. */
  readonly state: DomainState | null
  readonly event?: keyof DomainEvents
}

const EXPIRED: Transition = { state: null, event: 'domainExpired' }

export function applyCheck (state: DomainState, check: Check, settings: DomainsSettings, now: number): Transition {
  if (isAbandoned(state, now)) return EXPIRED
  const { startedAt, approval, pointing } = check
  const isVerifiedNow = state.request !== null && approval.answer === true
  // A slow check must not undo what a later one found.
  const isOutdated = state.checkedAt !== null && startedAt < state.checkedAt && state.checkedAt <= now
  if (isOutdated && !isVerifiedNow) return { state }
  const checked = { ...state, checkedAt: startedAt, addresses: check.addresses ?? state.addresses }

  if (state.request !== null && !isVerifiedNow) {
    if (approval.answer === false && startedAt >= state.request.expiresAt) return EXPIRED
    return { state: schedule({ ...checked, problem: approval.problem }, check.restartsBackoff, settings, now) }
  }
  // The domain was added while this check was still looking for its TXT record.
  if (pointing === undefined) return { state }

  const next = { ...checked, request: null, problem: pointing.problem, pointing: toPointing(state, pointing) }
  const restartsBackoff = check.restartsBackoff || isVerifiedNow || state.problem === null
  return { state: schedule(next, restartsBackoff, settings, now), event: findEvent(state, next) }
}

function toPointing ({ pointing }: DomainState, { answer }: Finding): DomainState['pointing'] {
  if (answer === null) return pointing
  if (answer) return 'here'
  return pointing === 'here' || pointing === 'disconnected' ? 'disconnected' : 'elsewhere'
}

function findEvent (before: DomainState, after: DomainState): Transition['event'] {
  if (before.request !== null) return 'domainVerified'
  if (before.pointing === 'here' && after.pointing === 'disconnected') return 'domainDisconnected'
  return before.pointing === 'disconnected' && after.pointing === 'here' ? 'domainReconnected' : undefined
}

function schedule (state: DomainState, restartsBackoff: boolean, settings: DomainsSettings, now: number): DomainState {
  const retries = restartsBackoff || state.problem === null ? 0 : state.retries + 1
  const backoff = state.problem === null ? Infinity : settings.minRecheckDelay * 2 ** retries
  const nextCheckAt = now + Math.min(backoff, settings.maxRecheckDelay)
  // A pending domain gets a last check as it expires.
  const expiresAt = state.request?.expiresAt ?? 0
  return { ...state, retries, nextCheckAt: expiresAt > now ? Math.min(nextCheckAt, expiresAt) : nextCheckAt }
}
