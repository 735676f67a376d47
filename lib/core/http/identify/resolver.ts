import type { FastifyRequest } from 'fastify'
import { isObject, isThenable, option } from '../../../shared/checks.js'
import { TenancyError, tenantNotFound } from '../../../shared/errors.js'
import { isIpAddress, normalizeHost, normalizePastedHost } from '../../../shared/host.js'
import type { CentralDomains } from '../../registry/central-domains.js'
import type { Families } from '../../registry/families/families.js'
import type { Entry, Lookups } from '../../registry/lookups.js'
import { assertServed } from '../../registry/maintenance.js'
import { buildHostQuery, buildKeyQuery, type Query } from '../../registry/queries.js'
import { findFamilyRoot, isWithin, NO_LINEAGE, type Lineage } from '../../scope/lineage.js'
import type { RouteConfig } from '../routes/route-configs.js'
import type { Identified } from './identifiers.js'
import type { Source } from './source.js'

/** The state of identifying one request's tenant. The resolver fills it in step by step. */
export interface Resolution {
  readonly request: FastifyRequest
  readonly routeConfig: RouteConfig
  readonly host: string | null
  /** The tenant that the request's host belongs to. It may be an ancestor of the request's tenant. */
  hostEntry: Entry | null
  /** The tenant that the request is for. `source` is the identifier that named it. */
  entry: Entry | null
  source: Source | null
  lineage: Lineage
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
    return {
      request,
      routeConfig,
      host: normalizeHost(request.hostname),
      hostEntry: null,
      entry: null,
      source: null,
      lineage: NO_LINEAGE
    }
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
    const expected = routeConfig.sources.flatMap((source) => source.expects ?? [])
    const wantsHost =
      routeConfig.sources.some((source) => source.readsHost) ||
      routeConfig.sources.every((source) => source.kind === 'path')
    if (wantsHost && host !== null && this.#central.has(host)) {
      return new TenancyError('WRONG_DOMAIN', 'This route is served only for a tenant, and this is the central domain')
    }
    return new TenancyError(
      'NOT_IDENTIFIED',
      `The request names no tenant${expected.length > 0 ? `. Send ${expected.join(' or ')}` : ''}`
    )
  }

  #find (query: Query | null): Entry | null | Promise<Entry | null> {
    return query === null ? null : this.#lookups.find(query)
  }

  #onHost (resolution: Resolution, entry: Entry | null): Pending {
    if (entry === null) throw tenantNotFound()
    assertServed(entry, resolution.request)
    resolution.hostEntry = entry
    return this.#identify(resolution, 0)
  }

  #identify (resolution: Resolution, from: number): Pending {
    const { sources } = resolution.routeConfig
    for (let index = from; index < sources.length; index++) {
      const source = sources[index] as Source
      if (source.readsHost) {
        if (resolution.hostEntry === null) continue
        return this.#onTenant(resolution, source, resolution.hostEntry)
      }
      if (source.read === undefined) {
        const query = this.#buildOriginQuery(resolution.request)
        if (query !== undefined) return this.#lookUp(resolution, source, query)
        continue
      }
      const key = source.read(resolution.request)
      if (isThenable(key)) {
        return Promise.resolve(key).then((late) =>
          isNothing(late) ? this.#identify(resolution, index + 1) : this.#lookUp(resolution, source, toQuery(late))
        )
      }
      if (!isNothing(key)) return this.#lookUp(resolution, source, toQuery(key))
    }
  }

  #buildOriginQuery ({ headers: { origin } }: FastifyRequest): Query | null | undefined {
    if (origin === undefined || origin === '' || origin === 'null') return undefined
    const host = normalizePastedHost(origin)
    if (host === null) return null
    return this.#central.has(host) ? undefined : buildHostQuery(host, 'either', this.#central)
  }

  #lookUp (resolution: Resolution, source: Source, query: Query | null): Pending {
    const found = this.#find(query)
    return found instanceof Promise
      ? found.then((entry) => this.#onTenant(resolution, source, entry))
      : this.#onTenant(resolution, source, found)
  }

  #onTenant (resolution: Resolution, source: Source, entry: Entry | null): Pending {
    if (entry === null || entry.tenant.status === 'deleted') throw tenantNotFound()
    const lineage = this.#families.findLineage(entry.tenant)
    return lineage instanceof Promise
      ? lineage.then((late) => this.#admit(resolution, source, entry, late))
      : this.#admit(resolution, source, entry, lineage)
  }

  #admit (resolution: Resolution, source: Source, entry: Entry, lineage: Lineage): undefined {
    const { hostEntry, routeConfig: { pathPrefix }, request } = resolution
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
    if (entry !== hostEntry) assertServed(entry, request)
    this.#families.assertOpen(tenant, lineage)
    resolution.entry = entry
    resolution.lineage = lineage
    resolution.source = source
  }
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
