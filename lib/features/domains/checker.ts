import type { Kernel } from '../../core/kernel.js'
import { readBookkeeping, toTenant } from '../../core/registry/record.js'
import type { TenantRecord } from '../../core/registry/store.js'
import { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import type { Dns } from './dns.js'
import { checkOwnership, checkPointing, findTargetAddresses, type Finding } from './findings.js'
import { deriveTxtValue } from './records.js'
import type { DomainsSettings } from './settings.js'
import { readStates, withState, type DomainState } from './state.js'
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

  /** Checks those of a tenant's domains that are due. Each is claimed first, so that only one process checks it. */
  async checkDue (id: string, signal?: AbortSignal): Promise<{ results: RecheckResult[], dueAt: number }> {
    const startedAt = Date.now()
    const results: RecheckResult[] = []
    for (;;) {
      let due: DomainState | undefined
      const record = await this.#kernel.store.update(id, (current) => {
        due = signal?.aborted === true
          ? undefined
          : this.#listWatched(current).find(({ nextCheckAt }) => nextCheckAt <= startedAt)
        if (due === undefined) return current
        return withState(current, due.host, { ...due, nextCheckAt: Date.now() + CLAIM_MS })
      })
      if (record === null) return { results, dueAt: Infinity }
      if (due === undefined) return { results, dueAt: this.findDueTime(record) }
      const { state, problem } = await this.check(record, due, false)
      if (state === undefined) continue
      const status = state === null ? 'expired' : state.request === null ? 'verified' : 'pending'
      results.push({ tenantId: id, host: due.host, status, problem })
    }
  }

  async check (record: TenantRecord, state: DomainState, isRequested: boolean): Promise<Outcome> {
    const txtValue = deriveTxtValue(this.#kernel.namespace, record, state.host)
    const check = await this.#askDns(state, txtValue, isRequested)
    if (state.request === null || check.approval.answer !== true) return await this.#save(record, state, check)
    try {
      return await this.#save(record, state, check)
    } catch (error) {
      // The domain is taken, or the tenant has as many as it may have.
      if (!(error instanceof TenancyError) || ![400, 409].includes(error.statusCode)) throw error
      const obstacle = error.statusCode === 409
        ? `Another account is using ${state.host}. It must be removed there first`
        : error.message
      const approval: Finding = { answer: false, problem: `The TXT record is right. ${obstacle}.` }
      return await this.#save(record, state, { ...check, approval })
    }
  }

  #listWatched (record: TenantRecord): DomainState[] {
    if (isDeleted(record)) return []
    return readStates(record).filter(({ host, request }) => request !== null || !this.isOwnHost(host))
  }

  async #askDns (state: DomainState, txtValue: string, isRequested: boolean): Promise<Check> {
    const [dns, settings, startedAt] = [this.#dns, this.#settings, Date.now()]
    const isPending = state.request !== null
    const [ownership, addresses] = await Promise.all([
      isPending ? checkOwnership(dns, state.host, txtValue) : { answer: true, problem: null } as const,
      state.isApex ? findTargetAddresses(dns, settings) : undefined
    ])
    // Where a name leads is told only to whoever has proved that it is theirs.
    if (ownership.answer !== true) return { startedAt, isRequested, addresses, approval: ownership }
    const pointing = await checkPointing(dns, state, settings)
    const approval: Finding = isPending && settings.requirePointing && pointing.answer !== true
      ? { answer: pointing.answer, problem: `The TXT record is right. ${pointing.problem}` }
      : ownership
    return { startedAt, isRequested, addresses, approval, pointing }
  }

  /** Applies the check to the record as it is by then, so that of two processes only one makes each change. */
  async #save (checked: TenantRecord, before: DomainState, check: Check): Promise<Outcome> {
    const { store, writer, events } = this.#kernel
    const id = String(checked.id)
    let change: Change = { record: checked }
    const edit = (current: TenantRecord): TenantRecord => (change = this.#apply(current, checked, before, check)).record

    // Only an added domain is a change to the tenant, with an `updated` event and a notice to other processes.
    let tenant: Tenant | undefined
    if (before.request !== null && check.approval.answer === true) {
      tenant = await writer.edit(id, 'updated', (current) => {
        const next = edit(current)
        return change.event === 'domainVerified' ? next : current
      })
    }
    if (change.event !== 'domainVerified' && await store.update(id, edit) === null) change = { record: checked }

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

    const transition = applyCheck(state, check, this.#settings, Date.now())
    if (transition.state === state) return { record: current, state }
    if (transition.event !== 'domainVerified') {
      return { ...transition, record: withState(current, host, transition.state) }
    }
    const domains = [...current.domains, addresses.checkDomain(host)]
    const added = { ...current, domains, claims: addresses.listClaims(current.slug, domains) }
    return { ...transition, record: withState(added, host, transition.state) }
  }
}
