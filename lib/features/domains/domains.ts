// The methods of `app.tenancy.domains`.
import type { Kernel } from '../../core/kernel.js'
import { parseDomain, parseId } from '../../core/registry/fields.js'
import { isPurged, toTenant } from '../../core/registry/record.js'
import type { TenantRecord } from '../../core/registry/store.js'
import { noSuchTenant } from '../../core/registry/writer.js'
import { input } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { isDeleted, type Checker } from './checker.js'
import type { Dns } from './dns.js'
import { findTargetAddresses } from './findings.js'
import { deriveTxtValue, listPointingRecords, looksLikeApex, MAX_LENGTH, toTxtName } from './records.js'
import type { Scheduler } from './scheduler.js'
import type { DomainsSettings } from './settings.js'
import {
  assertStatesKept, createState, isAbandoned, readStates, withState, withStates, type DomainState
} from './state.js'
import type { CustomDomain, Domains } from './types.js'

const MAX_PENDING = 20
const POINTS_HERE = { unknown: null, here: true, elsewhere: false, disconnected: false }

export interface DomainsParts {
  readonly kernel: Kernel
  readonly settings: DomainsSettings
  readonly dns: Dns
  readonly checker: Checker
  readonly scheduler: Scheduler
}

const listStates = (record: TenantRecord): DomainState[] =>
  readStates(record).filter((state) => !isAbandoned(state, Date.now()))

const findState = (record: TenantRecord, host: string): DomainState | undefined =>
  listStates(record).find((state) => state.host === host)

const formatTime = (time: number | null | undefined): string | null =>
  time == null ? null : new Date(time).toISOString()

function assertNotDeleted (record: TenantRecord): void {
  if (isPurged(record)) throw noSuchTenant(record.id)
  if (isDeleted(record)) {
    throw new TenancyError('CONFLICT', `The tenant ${quote(record.id)} is deleted. Restore it first`)
  }
}

function notRequested (host: string, problem: string | null = null): TenancyError {
  const cause = problem === null ? 'has not been requested, or its request has expired.' : `has expired. ${problem}`
  return new TenancyError('NOT_FOUND', `The domain ${quote(host)} ${cause} Request it again`)
}

export function createDomains ({ kernel, settings, dns, checker, scheduler }: DomainsParts): Domains {
  const { namespace, store, writer, events } = kernel

  /** Reads the store and not the lookup cache, which keeps no bookkeeping. */
  async function readRecord (id: string): Promise<TenantRecord> {
    const found = await store.find({ by: 'id', value: id })
    if (found === null || String(found.id) !== id || isPurged(found)) throw noSuchTenant(id)
    return found as TenantRecord
  }

  function parseRequestedHost (value: unknown): string {
    const host = parseDomain(value)
    if (checker.isOwnHost(host)) {
      throw new TenancyError('INVALID', `The domain ${quote(host)} belongs to this service. Use a domain of your own`)
    }
    if (!host.includes('.') || host.length > MAX_LENGTH) {
      const mustBe = `a full name such as "shop.example.com", of up to ${MAX_LENGTH} characters`
      throw input.error('The domain', mustBe, value)
    }
    return kernel.addresses.checkDomain(host)
  }

  function toCustomDomain (record: TenantRecord, state: DomainState): CustomDomain {
    const { host, request, problem } = state
    const txt = { type: 'TXT', name: toTxtName(host), value: deriveTxtValue(namespace, record, host) } as const
    const addresses = settings.addresses ?? state.addresses
    return {
      host,
      status: request === null ? 'verified' : 'pending',
      records: checker.isOwnHost(host) ? [] : [txt, ...listPointingRecords({ ...state, addresses }, settings.target)],
      reason: request === null ? null : problem ?? 'The DNS records have not been checked yet.',
      pointsHere: POINTS_HERE[state.pointing],
      warning: request === null ? problem : null,
      checkedAt: formatTime(state.checkedAt),
      expiresAt: formatTime(request?.expiresAt)
    }
  }

  /**
   * Adds a request to the record, or renews it. A domain that the tenant already has stays verified. Abandoned requests
   * are dropped, so that they do not pile up in an app that runs no rechecks.
   */
  function withRequest (record: TenantRecord, host: string, found: Partial<DomainState>): TenantRecord {
    assertNotDeleted(record)
    const known = findState(record, host)
    if (known?.request === null) return withState(record, host, { ...known, ...found })
    const states = listStates(record)
    if (known === undefined && states.filter(({ request }) => request !== null).length >= MAX_PENDING) {
      throw new TenancyError('INVALID', `At most ${MAX_PENDING} domains may be pending. Verify or remove one first`)
    }
    const now = Date.now()
    return withState(withStates(record, states), host, {
      ...known ?? createState(host),
      ...found,
      request: { at: now, expiresAt: now + settings.expireAfter },
      nextCheckAt: now + Math.min(settings.minRecheckDelay, settings.expireAfter),
      retries: 0
    })
  }

  return kernel.work.trackMethods<Domains>({
    async request (tenantId, value) {
      const [id, host] = [parseId(tenantId), parseRequestedHost(value)]
      // A request that will be refused is refused before DNS is asked.
      withRequest(await readRecord(id), host, {})
      const isApex = looksLikeApex(host) || await dns.attempt(async () => await dns.startsZone(host))
      const addresses = isApex === true ? await findTargetAddresses(dns, settings) : undefined
      const found = { ...typeof isApex === 'boolean' && { isApex }, ...addresses !== undefined && { addresses } }
      let dropped: DomainState[] = []
      const record = await writer.note(id, (current) => {
        const next = withRequest(current, host, found)
        const hosts = readStates(next).map((state) => state.host)
        dropped = readStates(current).filter((state) => !hosts.includes(state.host))
        return next
      })
      assertStatesKept(record)
      for (const { host, problem } of dropped) events.emit('domainExpired', { tenant: toTenant(record), host, problem })
      scheduler.watch(record)
      return toCustomDomain(record, readStates(record).find((state) => state.host === host) as DomainState)
    },

    async verify (tenantId, value) {
      const [id, host] = [parseId(tenantId), parseDomain(value)]
      const before = await readRecord(id)
      assertNotDeleted(before)
      const known = findState(before, host)
      if (known === undefined) throw notRequested(host)
      if (known.request === null && checker.isOwnHost(host)) return toCustomDomain(before, known)
      const { record, state, problem } = await checker.check(before, known, true)
      assertNotDeleted(record)
      if (state == null) throw notRequested(host, problem)
      scheduler.watch(record)
      return toCustomDomain(record, state)
    },

    async list (tenantId) {
      const record = await readRecord(parseId(tenantId))
      scheduler.watch(record)
      return listStates(record).map((state) => toCustomDomain(record, state))
    },

    async remove (tenantId, value) {
      const [id, host] = [parseId(tenantId), parseDomain(value)]
      let isRemoved = false
      // A pending domain is no part of the tenant, so removing it emits no `updated` event.
      const record = await writer.note(id, (current) => {
        if (isPurged(current)) throw noSuchTenant(id)
        isRemoved = findState(current, host)?.request != null
        return isRemoved ? withState(current, host, null) : current
      })
      if (!record.domains.includes(host)) return isRemoved
      await writer.edit(id, 'updated', (current) => {
        isRemoved = current.domains.includes(host)
        if (!isRemoved) return current
        const domains = current.domains.filter((each) => each !== host)
        const claims = kernel.addresses.listClaims(current.slug, domains)
        return { ...withState(current, host, null), domains, claims }
      })
      return isRemoved
    },

    async recheck (options = {}) {
      input.keys('The options of recheck()', options, ['signal'])
      input.optionalSignal('signal', options.signal)
      return await scheduler.checkAll(options.signal)
    }
  })
}
