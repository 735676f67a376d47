import { isDeepStrictEqual } from 'node:util'
import type { Tenant } from '../../shared/tenant.js'
import type { TenantHandle } from '../scope/tenant-handles.js'
import type { Query } from './queries.js'
import { isPurged, readBookkeeping, toTenant, type MaintenanceState } from './record.js'
import type { FoundTenant } from './store.js'

/** The result of a lookup. */
export interface CachedTenant {
  readonly tenant: Tenant
  readonly handle: TenantHandle
  readonly maintenance: MaintenanceState | undefined
}

/**
 * A result as the lookup cache keeps it. It is stale once it has expired, or once its handle has moved on to a later
 * generation. Times are values of `performance.now()`, rounded down so that V8 can keep them inside the object.
 */
export class CacheEntry implements CachedTenant {
  readonly tenant: Tenant
  readonly handle: TenantHandle
  readonly maintenance: MaintenanceState | undefined
  readonly generation: number
  /** The first hit from this time on asks for a refresh. It is never later than `expiresAt`. */
  refreshAt = 0
  expiresAt = 0
  /** Whether there was a hit since the entry was last considered for eviction. */
  isUsed = false
  readonly query: Query

  constructor (query: Query, tenant: Tenant, handle: TenantHandle, maintenance: MaintenanceState | undefined) {
    // V8 would learn from the caller's object that such objects live long, and allocate each request's accordingly.
    this.query = { by: query.by, value: query.value }
    this.tenant = tenant
    this.handle = handle
    this.maintenance = maintenance
    this.generation = handle.generation
  }

  /**
   * `readAt` is when the store was asked, since its answer may be that old. The time of the refresh varies, so that
   * tenants that were loaded together are not all read again in the same second.
   */
  renew (readAt: number, ttl: number): void {
    this.expiresAt = Math.floor(readAt + ttl)
    this.refreshAt = Math.floor(readAt + ttl * (0.5 + 0.2 * Math.random()))
  }

  /** Whether a lookup that found this record would give the same result. A record that cannot be read would not. */
  matches (found: FoundTenant | null): boolean {
    if (found === null || isPurged(found)) return false
    try {
      const { incarnation, maintenance, purging } = readBookkeeping(found)
      return purging !== true &&
        incarnation === this.handle.incarnation &&
        (maintenance === this.maintenance || isDeepStrictEqual(maintenance, this.maintenance)) &&
        (hasSameFields(found, this.tenant) || isDeepStrictEqual(toTenant(found), this.tenant))
    } catch {
      return false
    }
  }
}

/** A record that the registry wrote needs no conversion, so it can be compared without building a `Tenant` from it. */
function hasSameFields (found: FoundTenant, tenant: Tenant): boolean {
  for (const name in tenant) {
    const stored = found[name as keyof Tenant]
    const cached = tenant[name as keyof Tenant]
    if (stored === cached) continue
    if (typeof cached !== 'object' || cached === null || JSON.stringify(stored) !== JSON.stringify(cached)) return false
  }
  return true
}
