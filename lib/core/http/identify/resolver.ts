import type { FastifyRequest } from 'fastify'
import { isObject, isThenable, option } from '../../../shared/checks.js'
import { hasCode, TenancyError, tenantNotFound } from '../../../shared/errors.js'
import { isIpAddress, normalizeHost, normalizePastedHost } from '../../../shared/host.js'
import type { CentralDomains } from '../../registry/central-domains.js'
import type { Families } from '../../registry/families/families.js'
import type { CachedTenant, Lookups } from '../../registry/lookups.js'
import { assertStatusAllows } from '../../registry/maintenance.js'
import { buildHostQuery, buildKeyQuery, type Query } from '../../registry/queries.js'
import { findFamilyRoot, isWithin, NO_LINEAGE, type Lineage } from '../../scope/lineage.js'
import type { RouteConfig } from '../routes/route-configs.js'
import type { Identified } from './identifiers.js'
import type { ParsedIdentifier } from './parsed-identifier.js'

/**
 * The state of identifying one request's tenant. The resolver fills it in step by step. It is a class, because V8 may
 * decide during a burst of cache misses that an object literal lives long. It would then keep every later request in
 * memory until a full garbage collection.
 */
export class Resolution {
  readonly request: FastifyRequest
  readonly routeConfig: RouteConfig
  readonly host: string | null
  /** The tenant that the request's host belongs to. It may be an ancestor of the request's tenant. */
  hostEntry: CachedTenant | null = null
  /** The tenant that the request is for. `identifier` is the one that named it. */
  entry: CachedTenant | null = null
  identifier: ParsedIdentifier | null = null
  lineage: Lineage = NO_LINEAGE

  constructor (request: FastifyRequest, routeConfig: RouteConfig) {
    this.request = request
    this.routeConfig = routeConfig
    this.host = normalizeHost(request.hostname)
  }
}

type Pending = Promise<void> | undefined

/**
 * Finds the tenant of a request. Each step returns a promise only if it has to wait, so a request whose tenant is
 * cached is resolved before `resolve` returns.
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

  begin (request: FastifyRequest, routeConfig: RouteConfig): Resolution {
    return new Resolution(request, routeConfig)
  }

  /** Fills in the resolution, or throws. `entry` stays null if the request names no tenant. */
  resolve (resolution: Resolution): Pending {
    const { host, routeConfig } = resolution
    if (routeConfig.mode === 'central') {
      if (!this.#central.serves(host)) {
        throw new TenancyError('WRONG_DOMAIN', 'This route is served only on the central domain')
      }
      return
    }
    if (routeConfig.hosts === null || (host !== null && this.#central.has(host))) return this.#identify(resolution, 0)
    if (host === null || isIpAddress(host)) {
      throw new TenancyError('WRONG_DOMAIN', 'This route is not served on this host')
    }

    const found = this.#find(buildHostQuery(host, routeConfig.hosts, this.#central))
    return found instanceof Promise
      ? found.then((entry) => this.#onHost(resolution, entry))
      : this.#onHost(resolution, found)
  }

  /** The error with which a tenant route refuses a request that names no tenant. */
  buildUnidentifiedError ({ routeConfig, host }: Resolution): TenancyError {
    const expected = routeConfig.identifiers.flatMap((identifier) => identifier.expects ?? [])
    const wantsHost =
      routeConfig.identifiers.some((identifier) => identifier.readsHost) ||
      routeConfig.identifiers.every((identifier) => identifier.kind === 'path')
    if (wantsHost && host !== null && this.#central.has(host)) {
      return new TenancyError('WRONG_DOMAIN', 'This route is served only for a tenant, and this is the central domain')
    }
    return new TenancyError(
      'NOT_IDENTIFIED',
      `The request names no tenant${expected.length > 0 ? `. Send ${expected.join(' or ')}` : ''}`
    )
  }

  #find (query: Query | null): CachedTenant | null | Promise<CachedTenant | null> {
    return query === null ? null : this.#lookups.find(query)
  }

  #onHost (resolution: Resolution, entry: CachedTenant | null): Pending {
    if (entry === null) throw tenantNotFound()
    assertRouteServes(entry, resolution)
    resolution.hostEntry = entry
    return this.#identify(resolution, 0)
  }

  #identify (resolution: Resolution, from: number): Pending {
    const { identifiers } = resolution.routeConfig
    for (let index = from; index < identifiers.length; index++) {
      const identifier = identifiers[index] as ParsedIdentifier
      if (identifier.readsHost) {
        if (resolution.hostEntry === null) continue
        return this.#onTenant(resolution, identifier, resolution.hostEntry)
      }
      if (identifier.read === undefined) {
        const query = this.#buildOriginQuery(resolution.request)
        if (query !== undefined) return this.#lookUp(resolution, identifier, query)
        continue
      }
      const key = identifier.read(resolution.request)
      if (isThenable(key)) {
        return Promise.resolve(key).then((late) =>
          isNothing(late) ? this.#identify(resolution, index + 1) : this.#lookUp(resolution, identifier, toQuery(late))
        )
      }
      if (!isNothing(key)) return this.#lookUp(resolution, identifier, toQuery(key))
    }
  }

  #buildOriginQuery ({ headers: { origin } }: FastifyRequest): Query | null | undefined {
    if (origin === undefined || origin === '' || origin === 'null') return undefined
    const host = normalizePastedHost(origin)
    if (host === null) return null
    return this.#central.has(host) ? undefined : buildHostQuery(host, 'either', this.#central)
  }

  #lookUp (resolution: Resolution, identifier: ParsedIdentifier, query: Query | null): Pending {
    const found = this.#find(query)
    return found instanceof Promise
      ? found.then((entry) => this.#onTenant(resolution, identifier, entry))
      : this.#onTenant(resolution, identifier, found)
  }

  #onTenant (resolution: Resolution, identifier: ParsedIdentifier, entry: CachedTenant | null): Pending {
    if (entry === null || entry.tenant.status === 'deleted') throw tenantNotFound()
    const lineage = this.#families.findLineage(entry.tenant)
    return lineage instanceof Promise
      ? lineage.then((late) => this.#checkAndAccept(resolution, identifier, entry, late))
      : this.#checkAndAccept(resolution, identifier, entry, lineage)
  }

  #checkAndAccept (
    resolution: Resolution,
    identifier: ParsedIdentifier,
    entry: CachedTenant,
    lineage: Lineage
  ): undefined {
    const { hostEntry, routeConfig: { pathPrefix, allowStatuses }, request } = resolution
    const { tenant } = entry
    if (hostEntry !== null && !isWithin(tenant, lineage, hostEntry.tenant.id)) {
      throw new TenancyError('MISMATCH', 'The host and the request name different tenants')
    }
    if (pathPrefix?.namesOwner === true) {
      const named = buildKeyQuery(pathPrefix.by, isObject(request.params) ? request.params.owner : undefined)
      if (named?.value !== findFamilyRoot(tenant, lineage)[pathPrefix.by]) {
        throw new TenancyError('MISMATCH', "The tenant is not in that owner's family")
      }
    }
    if (entry !== hostEntry) assertRouteServes(entry, resolution)
    const refusal = this.#families.findRefusal(tenant, lineage)
    if (refusal !== undefined && !(hasCode(refusal, 'SUSPENDED') && allowStatuses.includes('suspended'))) throw refusal
    resolution.entry = entry
    resolution.lineage = lineage
    resolution.identifier = identifier
  }
}

function assertRouteServes (entry: CachedTenant, { request, routeConfig }: Resolution): void {
  const { status } = entry.tenant
  const isExempt = status !== 'active' && routeConfig.allowStatuses.includes(status) && !entry.handle.revoked
  if (!isExempt) assertStatusAllows(entry, request)
}

function isNothing (key: Identified): boolean {
  return key === undefined || key === null || key === false || key === ''
}

function toQuery (key: Identified): Query | null {
  if (typeof key === 'string') return buildKeyQuery('slug', key)
  if (isObject(key) && (key.by === 'id' || key.by === 'slug' || key.by === 'domain')) {
    return buildKeyQuery(key.by, key.value)
  }
  if (Array.isArray(key)) throw new TenancyError('INVALID', 'The request names more than one tenant')
  throw option.error('The result of an identifier function', 'a slug, a { by, value } key or nothing', key)
}
