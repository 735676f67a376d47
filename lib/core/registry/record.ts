import { input, isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { normalizeLabel, normalizePastedHost } from '../../shared/host.js'
import { deepFreeze } from '../../shared/json.js'
import { STATUSES, type Tenant, type TenantStatus } from '../../shared/tenant.js'
import { defaultSlug, exactId } from './fields.js'
import type { FoundTenant, TenantRecord } from './store.js'

export interface MaintenanceState {
  readonly message?: string
  readonly retryAfter?: number
  readonly bypass?: { readonly salt: string, readonly hash: string }
}

/** A login token that has not been used yet. */
export interface PendingToken {
  readonly hash: string
  /** Identifies who asked for the token. */
  readonly holder: string
  readonly expiresAt: number
  readonly value: string
}

/** The private part of a stored record, in format 1. */
export interface Bookkeeping {
  readonly v: 1
  /** A random value, so that a tenant which takes a released id is never mistaken for the tenant that had it before. */
  readonly incarnation?: string
  readonly parentIncarnation?: string
  /** The provisioners that have finished. */
  readonly provisioned?: readonly string[]
  /** What `create` was given for each provisioner. */
  readonly options?: Readonly<Record<string, unknown>>
  /** The call that is provisioning or purging the tenant, and the time of its last heartbeat. */
  readonly lease?: { readonly holder: string, readonly at: number }
  readonly maintenance?: MaintenanceState
  readonly handoffs?: readonly PendingToken[]
  /** The secrets plugin's ciphertexts, which have a version of their own. Absent if the tenant has no secrets. */
  readonly secrets?: unknown
  readonly statusBeforeDelete?: TenantStatus
  /** Set before a purge destroys anything, and never cleared. */
  readonly purging?: true
  /** Set until an import or a clone has loaded all of the tenant's data. */
  readonly importing?: true
  /** The id of the tenant that this one was imported or cloned from. */
  readonly copyOf?: string
  /** That tenant's `createdAt`, which tells it from a later tenant with its id. */
  readonly copyOfCreatedAt?: string | null
  /** The holder of the lease under which a restore last began to replace the tenant's data. */
  readonly restoredBy?: string
  /** When a restore last replaced the tenant's data, in ISO 8601. */
  readonly dataReplacedAt?: string
}

function unreadable (cause: unknown): TenancyError {
  return new TenancyError('STORE_UNAVAILABLE', 'The tenant store returned a record that cannot be used', { cause })
}

export function readBookkeeping (found: FoundTenant): Bookkeeping {
  const stored = 'bookkeeping' in found ? found.bookkeeping : undefined
  if (!isObject(stored) || typeof stored.v !== 'number') return { v: 1 }
  if (stored.v !== 1) {
    throw unreadable(new Error(`Its format is ${stored.v}, and this release reads format 1. Upgrade fastify-tenancy`))
  }
  return stored as unknown as Bookkeeping
}

/** Changes a record's bookkeeping. An `undefined` in the patch removes that field. */
export function withBookkeeping (record: TenantRecord, patch: Partial<Bookkeeping>): TenantRecord {
  const entries = Object.entries({ ...readBookkeeping(record), ...patch }).filter(([, value]) => value !== undefined)
  return { ...record, bookkeeping: Object.fromEntries(entries) }
}

export function isPurged (found: FoundTenant): boolean {
  return found.status === 'purged'
}

/** The empty record that remains of a purged tenant, so that its id is not used again. */
export function toTombstone (record: TenantRecord): TenantRecord {
  const { incarnation } = readBookkeeping(record)
  const empty = { domains: [], claims: [], data: {}, type: null, parentId: null }
  return withBookkeeping(
    { ...record, ...empty, slug: defaultSlug(record.id), status: 'purged', bookkeeping: null },
    { incarnation, purging: true }
  )
}

/** The incarnations of each public record and of its parent. They are kept here because `Tenant` must not show them. */
const identities = new WeakMap<Tenant, Pick<Bookkeeping, 'incarnation' | 'parentIncarnation'>>()

export function getIncarnation (tenant: Tenant): string | undefined {
  return identities.get(tenant)?.incarnation
}

/** Also compares incarnations, so that a tenant which took the parent's released id does not become the parent. */
export function isChildOf (child: Tenant, parent: Tenant): boolean {
  const expected = identities.get(child)?.parentIncarnation
  return child.parentId === parent.id && (expected === undefined || expected === getIncarnation(parent))
}

/**
 * Builds the public record: the known fields only, copied from the store's object and frozen. A tombstone reads as
 * deleted.
 */
export function toTenant (found: FoundTenant): Tenant {
  const tenant = pickPublicFields(found)
  const { incarnation, parentIncarnation } = readBookkeeping(found)
  identities.set(tenant, { incarnation, parentIncarnation })
  return tenant
}

function pickPublicFields (found: FoundTenant): Tenant {
  try {
    const id = readId('id', found.id)
    const status = typeof found.status === 'string' ? found.status.trim().toLowerCase() : found.status
    const data: unknown = JSON.parse(JSON.stringify(found.data ?? {}))
    if (!isObject(data)) throw input.error('data', 'an object', data)
    return deepFreeze({
      id,
      slug: found.slug == null ? defaultSlug(id) : normalizeLabel(found.slug) ?? found.slug,
      domains: (found.domains ?? []).flatMap((domain) => normalizePastedHost(domain) ?? []),
      status: isPurged(found) ? 'deleted' : input.oneOf('status', status ?? 'active', STATUSES),
      type: found.type ?? null,
      parentId: found.parentId == null ? null : readId('parentId', found.parentId),
      sharing: found.sharing ?? 'closed',
      data: data as Tenant['data'],
      createdAt: toTimestamp(found.createdAt),
      updatedAt: toTimestamp(found.updatedAt)
    })
  } catch (error) {
    throw unreadable(error)
  }
}

function readId (name: string, value: unknown): string {
  const id = exactId(value)
  if (id === null) throw input.error(name, 'an integer or short text with no space at either end', value)
  return id
}

function toTimestamp (value: string | Date | null | undefined): string | null {
  return value == null ? null : new Date(value).toISOString()
}
