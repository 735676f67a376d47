import type { FastifyRequest } from 'fastify'
import { TenancyError } from '../errors.js'
import type { Plan } from '../routes/plans.js'
import { MAX_FAMILY_DEPTH } from '../tenants/fields.js'
import type { Entry, Lookups } from '../tenants/lookups.js'
import { assertServed } from '../tenants/maintenance.js'
import { hostQuery, keyQuery, type Query } from '../tenants/queries.js'
import { isObject, isThenable, option } from '../util/checks.js'
import type { CentralDomains } from './central-domains.js'
import { isIpAddress, normalizeHost, normalizePastedHost } from './host.js'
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
}

type Step = Promise<void> | undefined

const notFound = (): TenancyError => new TenancyError('NOT_FOUND', 'There is no such tenant')

/**
 * Takes a request to its tenant. Each step returns a promise only if it has to wait,
 * so a request whose tenant is cached is resolved before `resolve` returns.
 */
export class Resolver {
  readonly #central: CentralDomains
  readonly #lookups: Lookups

  constructor (central: CentralDomains, lookups: Lookups) {
    this.#central = central
    this.#lookups = lookups
  }

  visit (request: FastifyRequest, plan: Plan): Visit {
    return { request, plan, host: normalizeHost(request.hostname), hostEntry: null, entry: null, source: null }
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
    if (entry === null) throw notFound()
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
        visit.entry = visit.hostEntry
        visit.source = source
        return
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
    if (entry === null || entry.tenant.status === 'deleted') throw notFound()
    const admit = (): undefined => {
      assertServed(entry, visit.request)
      visit.entry = entry
      visit.source = source
    }
    if (visit.hostEntry === null) return admit()
    const pending = this.#assertWithin(entry, visit.hostEntry.tenant.id, 0)
    return pending === undefined ? admit() : pending.then(admit)
  }

  #assertWithin (entry: Entry | null, ancestorId: string, depth: number): Step {
    if (entry?.tenant.id === ancestorId) return
    const parentId = entry?.tenant.parentId ?? null
    if (parentId === null || depth >= MAX_FAMILY_DEPTH) {
      throw new TenancyError('MISMATCH', 'The host and the request name different tenants')
    }
    // A stranger who took the parent's released id is no parent.
    const climb = (parent: Entry | null): Step => {
      const isSame = (entry?.parentIncarnation ?? parent?.life.incarnation) === parent?.life.incarnation
      return this.#assertWithin(isSame ? parent : null, ancestorId, depth + 1)
    }
    const found = this.#find(keyQuery('id', parentId))
    return found instanceof Promise ? found.then(climb) : climb(found)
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
