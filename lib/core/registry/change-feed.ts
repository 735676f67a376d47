import { randomUUID } from 'node:crypto'
import type { FastifyBaseLogger } from 'fastify'
import { isObject } from '../../shared/checks.js'
import { forEachLimited } from '../../shared/concurrency.js'
import type { Tenant, TenantId, TenantStatus } from '../../shared/tenant.js'
import type { TenantHandle, TenantHandles } from '../scope/tenant-handles.js'
import type { DataReplacement } from './data-replacement.js'
import { CHANGE_EVENTS, type ChangeEvent, type Events } from './events.js'
import type { Members } from './families/members.js'
import type { Lookups } from './lookups.js'
import { toTenant } from './record.js'
import type { StoreWatcher } from './store.js'

/**
 * A change to a tenant. Five kinds have no public event: the start of a creation, its undoing, the start of a purge,
 * the replacement of its data by a restore, and a change of its secrets during a creation or a purge. A process treats
 * a kind that it does not know as a plain change.
 */
export type Change = ChangeEvent | 'claimed' | 'abandoned' | 'purging' | 'dataReplaced' | 'secretsChanged'

const RETRY_MS = 1000
const EVENT_OF_STATUS: Partial<Record<TenantStatus, ChangeEvent>> = {
  active: 'activated', suspended: 'suspended', maintenance: 'maintenanceStarted', deleted: 'deleted'
}

/** Applies changes to tenants to this process's caches, whether this process made them or another one did. */
export class ChangeFeed implements StoreWatcher {
  readonly #processId = randomUUID()
  readonly #lookups: Lookups
  readonly #members: Members
  readonly #handles: TenantHandles
  readonly #events: Events
  readonly #dataReplacement: DataReplacement
  readonly #log: FastifyBaseLogger
  /** The tenants that were in use when notices may have been lost, each with its record at that time. */
  readonly #unverified = new Map<TenantHandle, Tenant>()
  #retry: NodeJS.Timeout | undefined
  #closed = false

  constructor (
    lookups: Lookups,
    members: Members,
    handles: TenantHandles,
    events: Events,
    dataReplacement: DataReplacement,
    log: FastifyBaseLogger
  ) {
    this.#lookups = lookups
    this.#members = members
    this.#handles = handles
    this.#events = events
    this.#dataReplacement = dataReplacement
    this.#log = log
  }

  /** Builds the notice that a store passes on with a write, in format 1. `joins` is the tenant's new parent, if any. */
  encodeNotice (change: Change, incarnation: string | undefined, joins: string | null): string {
    return JSON.stringify({ v: 1, from: this.#processId, change, incarnation, joins })
  }

  /**
   * Invalidates what is cached about a tenant. `incarnation` keeps a late notice of a purge from revoking a newer
   * tenant with the same id.
   */
  apply (id: string, change: unknown, incarnation?: unknown, joins?: unknown): void {
    const handle = this.#handles.get(id)
    const isEnd = change === 'purging' || change === 'purged' || change === 'abandoned'
    const isGone = isEnd && (handle === undefined || handle.incarnation === incarnation)
    this.#lookups.changed(id, isGone)
    this.#members.changed(id, joins)
    if (handle === undefined) return
    if (isGone) this.#handles.revoke(handle)
    else this.#handles.invalidate(handle)
  }

  changed (tenantId: TenantId, notice?: string): void {
    const id = String(tenantId)
    const { from, change, incarnation, joins } = parseNotice(notice)
    // This process's own notices are applied too, because a write that timed out here may still have succeeded.
    this.apply(id, change, incarnation, joins)
    if (change === 'dataReplaced' && from !== this.#processId) {
      this.#dataReplacement.notify(id).catch((err: unknown) =>
        this.#log.warn({ err, tenantId: id }, 'could not clear what is cached about a restored tenant')
      )
    }
    const event = CHANGE_EVENTS.find((name) => name === change)
    if (from === this.#processId || event === undefined || !this.#events.wantsRemote(event)) return
    this.#emitRemoteEvent(id, event).catch((err: unknown) =>
      this.#log.warn({ err, tenantId: id, event }, 'could not load a changed tenant for its event')
    )
  }

  reset (): void {
    this.#lookups.reset()
    this.#members.reset()
    for (const handle of this.#handles.all()) {
      if (!this.#unverified.has(handle)) { this.#unverified.set(handle, handle.tenant) }
    }
    this.#scheduleVerification(0)
  }

  close (): void {
    this.#closed = true
    clearTimeout(this.#retry)
  }

  async #emitRemoteEvent (id: string, event: ChangeEvent): Promise<void> {
    const entry = event === 'purged' ? null : await this.#lookups.fresh(id)
    this.#events.emit(event, { tenant: entry?.tenant ?? toTenant({ id, status: 'deleted' }), remote: true })
  }

  #scheduleVerification (ms: number): void {
    clearTimeout(this.#retry)
    if (this.#closed) return
    this.#retry = setTimeout(() => {
      forEachLimited(this.#unverified.keys(), 2, async (handle) => await this.#verify(handle)).catch(() =>
        this.#scheduleVerification(RETRY_MS)
      )
    }, ms).unref()
  }

  async #verify (handle: TenantHandle): Promise<void> {
    const entry = await this.#lookups.fresh(handle.tenant.id)
    const before = this.#unverified.get(handle)
    if (before === undefined) return
    this.#unverified.delete(handle)
    if (entry === null || handle.revoked) {
      this.#handles.revoke(handle)
      this.#events.emit('purged', { tenant: toTenant({ id: before.id, status: 'deleted' }), remote: true })
    } else if (entry.tenant.status !== before.status) {
      const event = EVENT_OF_STATUS[entry.tenant.status]
      if (event !== undefined) this.#events.emit(event, { tenant: entry.tenant, remote: true })
    }
  }
}

function parseNotice (notice: string | undefined): Record<string, unknown> {
  try {
    const parsed: unknown = JSON.parse(notice ?? '')
    return isObject(parsed) && parsed.v === 1 ? parsed : {}
  } catch {
    return {}
  }
}
