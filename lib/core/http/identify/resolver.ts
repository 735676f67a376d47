import type { FastifyRequest } from 'fastify'
import { TenancyError } from '../../../shared/errors.js'
import type { Families } from '../../registry/families/families.js'
import { isWithin, NO_LINEAGE, ownerOf, type Lineage } from '../../registry/families/lineage.js'
import type { Plan } from '../routes/route-configs.js'
import type { Entry, Lookups } from '../../registry/lookups.js'
import { assertServed, noTenantHere } from '../../registry/maintenance.js'
import { hostQuery, keyQuery, type Query } from '../../registry/queries.js'
import { isObject, isThenable, option } from '../../../shared/checks.js'
import type { CentralDomains } from '../../registry/central-domains.js'
import { isIpAddress, normalizeHost, normalizePastedHost } from '../../../shared/host.js'
import type { Identified } from './identifiers.js'
import type { Source } from './source.js'

/** What has been learnt about one request. */
export interface Visit {
  readonly request: FastifyRequest
  readonly plan: Plan
  readonly host: string | null
  /** The tenant whose own host this is. */
  hostEntry: Entry | null
  /** The tenant that the request is for, and what named it. */
  entry: Entry | null
  source: Source | null
  lineage: Lineage
}

type Step = Promise<void> | undefined

/**
 * Takes a request to its tenant. Each step returns a promise only if it has to wait,
 * so a request whose tenant is cached is resolved before `resolve` returns.
 */
export class Resolver {
  readonly #central: CentralDomains
  readonly #lookups: Lookups
  readonly #families: Families

  constructor (central: CentralDomains, lookups: Lookups, families: Families) {
    this.#central = central
    this.#lookups = lookups
    this.#families = families
  }

  visit (request: FastifyRequest, plan: Plan): Visit {
    return { request, plan, host: normalizeHost(request.hostname), hostEntry: null, entry: null, source: null, lineage: NO_LINEAGE }
  }

  /** Fills in the visit, or throws. It leaves `entry` null if the request names no tenant. */
  resolve (visit: Visit): Step {
    const { host, plan } = visit
    if (plan.mode === 'central') {
      if (!this.#central.serves(host)) throw new TenancyError('WRONG_DOMAIN', 'This route is served only on the central domain')
      return
    }
    if (plan.hosts === null || (host !== null && this.#central.has(host))) return this.#identify(visit, 0)
    if (host === null || isIpAddress(host)) throw new TenancyError('WRONG_DOMAIN', 'This route is not served on this host')

    const found = this.#find(hostQuery(host, plan.hosts, this.#central))
    return found instanceof Promise ? found.then((entry) => this.#onHost(visit, entry)) : this.#onHost(visit, found)
  }

  /** Why a tenant route refuses a request that named no tenant. */
  unidentified ({ plan, host }: Visit): TenancyError {
    const expected = plan.sources.flatMap((source) => source.expects ?? [])
    const wantsHost = plan.sources.some((source) => source.readsHost) || plan.sources.every((source) => source.kind === 'path')
    if (wantsHost && host !== null && this.#central.has(host)) {
      return new TenancyError('WRONG_DOMAIN', 'This route is served only for a tenant, and this is the central domain')
    }
    return new TenancyError('NOT_IDENTIFIED', `The request names no tenant${expected.length > 0 ? `. Send ${expected.join(' or ')}` : ''}`)
  }

  #find (query: Query | null): Entry | null | Promise<Entry | null> {
    return query === null ? null : this.#lookups.find(query)
  }

  #onHost (visit: Visit, entry: Entry | null): Step {
    if (entry === null) throw noTenantHere()
    assertServed(entry, visit.request)
    visit.hostEntry = entry
    return this.#identify(visit, 0)
  }

  #identify (visit: Visit, from: number): Step {
    const { sources } = visit.plan
    for (let index = from; index < sources.length; index++) {
      const source = sources[index] as Source
      if (source.readsHost) {
        if (visit.hostEntry === null) continue
        return this.#onNamed(visit, source, visit.hostEntry)
      }
      if (source.read === undefined) {
        const query = this.#originQuery(visit.request)
        if (query !== undefined) return this.#named(visit, source, query)
        continue
      }
      const key = source.read(visit.request)
      if (isThenable(key)) {
        return Promise.resolve(key).then((late) => isNothing(late) ? this.#identify(visit, index + 1) : this.#named(visit, source, queryFor(late)))
      }
      if (!isNothing(key)) return this.#named(visit, source, queryFor(key))
    }
  }

  #originQuery ({ headers: { origin } }: FastifyRequest): Query | null | undefined {
    if (origin === undefined || origin === '' || origin === 'null') return undefined
    const host = normalizePastedHost(origin)
    if (host === null) return null
    return this.#central.has(host) ? undefined : hostQuery(host, 'either', this.#central)
  }

  #named (visit: Visit, source: Source, query: Query | null): Step {
    const found = this.#find(query)
    return found instanceof Promise ? found.then((entry) => this.#onNamed(visit, source, entry)) : this.#onNamed(visit, source, found)
  }

  #onNamed (visit: Visit, source: Source, entry: Entry | null): Step {
    if (entry === null || entry.tenant.status === 'deleted') throw noTenantHere()
    const lineage = this.#families.lineageOf(entry.tenant)
    return lineage instanceof Promise ? lineage.then((late) => this.#admit(visit, source, entry, late)) : this.#admit(visit, source, entry, lineage)
  }

  #admit (visit: Visit, source: Source, entry: Entry, lineage: Lineage): undefined {
    const { hostEntry, plan: { pathPrefix }, request } = visit
    const { tenant } = entry
    if (hostEntry !== null && !isWithin(tenant, lineage, hostEntry.tenant.id)) throw new TenancyError('MISMATCH', 'The host and the request name different tenants')
    if (pathPrefix?.namesOwner === true) {
      const named = keyQuery(pathPrefix.by, isObject(request.params) ? request.params.owner : undefined)
      if (named?.value !== ownerOf(tenant, lineage)[pathPrefix.by]) throw new TenancyError('MISMATCH', "The tenant is not in that owner's family")
    }
    if (entry !== hostEntry) assertServed(entry, request)
    this.#families.assertOpen(tenant, lineage)
    visit.entry = entry
    visit.lineage = lineage
    visit.source = source
  }
}

function isNothing (key: Identified): boolean {
  return key === undefined || key === null || key === false || key === ''
}

function queryFor (key: Identified): Query | null {
  if (typeof key === 'string') return keyQuery('slug', key)
  if (isObject(key) && (key.by === 'id' || key.by === 'slug' || key.by === 'domain')) return keyQuery(key.by, key.value)
  if (Array.isArray(key)) throw new TenancyError('INVALID', 'The request names more than one tenant')
  throw option.error('The result of an identifier function', 'a slug, a { by, value } key or nothing', key)
}
