import type { Kernel } from '../../core/kernel.js'
import { MAX_DOMAINS } from '../../core/registry/fields.js'
import { readBookkeeping, toTenant } from '../../core/registry/record.js'
import type { TenantRecord } from '../../core/registry/store.js'
import { hasCode } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import type { Dns } from './dns.js'
import { checkOwnership, checkPointing, findTargetAddresses, type Finding } from './findings.js'
import { deriveTxtValue } from './records.js'
import type { DomainsSettings } from './settings.js'
import { assertStatesKept, readStates, withState, type DomainState } from './state.js'
import { applyCheck, type Check, type Transition } from './transitions.js'
import type { RecheckResult } from './types.js'

/** How long other processes leave a claimed domain alone. It is longer than a check can take. */
const CLAIM_MS = 60_000

/** `state` is `null` if the domain expired, and `undefined` if it or its tenant was removed during the check. */
export interface Outcome {
  readonly record: TenantRecord
  readonly state: DomainState | null | undefined
  readonly problem: string | null
}

/** A record with a check applied. It has no `state` if the check does not apply to it. */
type Change = Partial<Transition> & { readonly record: TenantRecord }

export interface Recheck {
  /** The domain that was checked, if one was due. */
  readonly host?: string
  /** It is missing if that domain was removed during the check. */
  readonly result?: RecheckResult
  /** When the next of the tenant's domains is due. */
  readonly dueAt: number
}

/** Turns a check that found the TXT record into one that leaves the domain pending. */
const withObstacle = (check: Check, obstacle: string): Check =>
  ({ ...check, approval: { answer: false, problem: `The TXT record is right. ${obstacle}` } })

/** A deleted tenant keeps its domains, but gains none and is not watched. */
export const isDeleted = ({ status }: TenantRecord): boolean => status === 'deleted' || status === 'purged'

/** Checks domains against DNS, stores what it finds, and emits the events. */
export class Checker {
  readonly #kernel: Kernel
  readonly #settings: DomainsSettings
  readonly #dns: Dns

  constructor (kernel: Kernel, settings: DomainsSettings, dns: Dns) {
    this.#kernel = kernel
    this.#settings = settings
    this.#dns = dns
  }

  /** Whether the app's own DNS decides where this host leads, so that no customer can prove or change it. */
  isOwnHost (host: string): boolean {
    const { central } = this.#kernel.settings
    return central.has(host) || central.findEnclosingLabel(host) !== null || host === this.#settings.target
  }

  /** When the first of the tenant's domains is due. It is `Infinity` if there is nothing to check. */
  findDueTime (record: TenantRecord): number {
    return Math.min(...this.#listWatched(record).map(({ nextCheckAt }) => nextCheckAt))
  }

  /**
   * Checks the tenant's domain that has been due for the longest, apart from those in `skipped`. The domain is claimed
   * first, so that only one process checks it.
   */
  async checkNextDue (id: string, skipped: readonly string[] = []): Promise<Recheck> {
    let due: DomainState | undefined
    const claimed = await this.#kernel.store.update(id, (current) => {
      const now = Date.now()
      due = this.#listWatched(current)
        .sort((one, other) => one.nextCheckAt - other.nextCheckAt)
        .find(({ host, nextCheckAt }) => nextCheckAt <= now && !skipped.includes(host))
      return due === undefined ? current : withState(current, due.host, { ...due, nextCheckAt: now + CLAIM_MS })
    })
    if (claimed === null) return { dueAt: Infinity }
    if (due === undefined) return { dueAt: this.findDueTime(claimed) }
    assertStatesKept(claimed)

    const { host } = due
    const { record, state, problem } = await this.check(claimed, due, false)
    const dueAt = this.findDueTime(record)
    if (state === undefined) return { host, dueAt }
    const status = state === null ? 'expired' : state.request === null ? 'verified' : 'pending'
    return { host, dueAt, result: { tenantId: id, host, status, problem } }
  }

  async check (record: TenantRecord, state: DomainState, restartsBackoff: boolean): Promise<Outcome> {
    const txtValue = deriveTxtValue(this.#kernel.namespace, record, state.host)
    const check = { ...await this.#askDns(state, txtValue), restartsBackoff }
    try {
      return await this.#save(record, state, check)
    } catch (error) {
      // A store answers CONFLICT if another tenant has the domain. Its other errors say nothing about the domain.
      if (state.request === null || check.approval.answer !== true || !hasCode(error, 'CONFLICT')) throw error
      const obstacle = `Another account is using ${state.host}. It must be removed there first.`
      return await this.#save(record, state, withObstacle(check, obstacle))
    }
  }

  #listWatched (record: TenantRecord): DomainState[] {
    if (isDeleted(record)) return []
    return readStates(record).filter(({ host, request }) => request !== null || !this.isOwnHost(host))
  }

  async #askDns (state: DomainState, txtValue: string): Promise<Omit<Check, 'restartsBackoff'>> {
    const [dns, settings, startedAt] = [this.#dns, this.#settings, Date.now()]
    const isPending = state.request !== null
    const [ownership, addresses] = await Promise.all([
      isPending ? checkOwnership(dns, state.host, txtValue) : { answer: true, problem: null } as const,
      state.isApex ? findTargetAddresses(dns, settings) : undefined
    ])
    // Where a name leads is told only to whoever has proved that it is theirs.
    if (ownership.answer !== true) return { startedAt, addresses, approval: ownership }
    const pointing = await checkPointing(dns, state, settings)
    const approval: Finding = isPending && settings.requirePointing && pointing.answer !== true
      ? { answer: pointing.answer, problem: `The TXT record is right. ${pointing.problem}` }
      : ownership
    return { startedAt, addresses, approval, pointing }
  }

  /** Applies the check to the record as it is by then, so that of two processes only one makes each change. */
  async #save (checked: TenantRecord, before: DomainState, check: Check): Promise<Outcome> {
    const { store, writer, events } = this.#kernel
    const id = String(checked.id)
    let change: Change = { record: checked }
    const edit = (current: TenantRecord, isAdding: boolean): TenantRecord => {
      change = this.#apply(current, checked, before, check)
      if ((change.event === 'domainVerified') !== isAdding) change = { record: current }
      return change.record
    }

    // Only an added domain is a change to the tenant, with an `updated` event and a notice to other processes.
    let tenant: Tenant | undefined
    if (before.request !== null && check.approval.answer === true) {
      tenant = await writer.edit(id, 'updated', (current) => edit(current, true))
    }
    if (change.event === undefined && await store.update(id, (current) => edit(current, false)) === null) {
      change = { record: checked }
    }

    const { record, state, event } = change
    const problem = state === null ? check.approval.problem : state?.problem ?? null
    if (event !== undefined) events.emit(event, { tenant: tenant ?? toTenant(record), host: before.host, problem })
    return { record, state, problem }
  }

  #apply (current: TenantRecord, checked: TenantRecord, { host, request }: DomainState, check: Check): Change {
    const { addresses } = this.#kernel
    const isSameTenant = readBookkeeping(current).incarnation === readBookkeeping(checked).incarnation
    const state = isSameTenant && !isDeleted(current) ? readStates(current).find((it) => it.host === host) : undefined
    // A check of a verified domain looked for no TXT record, so it must not approve a request that was made meanwhile.
    if (state === undefined || (request === null && state.request !== null)) return { record: current }

    const obstacle = state.request !== null && check.approval.answer === true && this.#findObstacle(current, host)
    const transition = applyCheck(state, obstacle ? withObstacle(check, obstacle) : check, this.#settings, Date.now())
    if (transition.state === state) return { record: current, state }
    if (transition.event !== 'domainVerified') {
      return { ...transition, record: withState(current, host, transition.state) }
    }
    const domains = [...current.domains, host]
    const added = { ...current, domains, claims: addresses.listClaims(current.slug, domains) }
    return { ...transition, record: withState(added, host, transition.state) }
  }

  /** Why a domain with the right records cannot be added. The app may have made it central since it was requested. */
  #findObstacle ({ domains }: TenantRecord, host: string): string | undefined {
    if (this.isOwnHost(host)) return `But ${host} belongs to this service.`
    return domains.length < MAX_DOMAINS ? undefined : `But an account may have at most ${MAX_DOMAINS} domains.`
  }
}
