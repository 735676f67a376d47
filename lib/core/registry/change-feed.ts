import { randomUUID } from 'node:crypto'
import type { FastifyBaseLogger } from 'fastify'
import type { Members } from './families/members.js'
import type { StoreWatcher } from './store.js'
import { isObject } from '../../shared/checks.js'
import { forEachLimited } from '../../shared/concurrency.js'
import { CHANGE_EVENTS, type ChangeEvent, type Events } from './events.js'
import type { Life, Lives } from '../scope/tenant-handles.js'
import type { Lookups } from './lookups.js'
import { tenantOf } from './record.js'
import type { Tenant, TenantId, TenantStatus } from '../../shared/tenant.js'

/** Three kinds of change have no event: a creation's start, its undoing, and a purge's start. */
export type Change = ChangeEvent | 'claimed' | 'abandoned' | 'purging'

const RETRY_MS = 1000
const EVENT_OF_STATUS: Partial<Record<TenantStatus, ChangeEvent>> = {
  active: 'activated', suspended: 'suspended', maintenance: 'maintenanceStarted', deleted: 'deleted'
}

/** Brings this process up to date with changes to tenants, whether it made them or another did. */
export class News implements StoreWatcher {
  readonly #self = randomUUID()
  readonly #lookups: Lookups
  readonly #members: Members
  readonly #lives: Lives
  readonly #events: Events
  readonly #log: FastifyBaseLogger
  /** Tenants in use when news may have been lost, each with its record of that time. */
  readonly #doubtful = new Map<Life, Tenant>()
  #retry: NodeJS.Timeout | undefined
  #closed = false

  constructor (lookups: Lookups, members: Members, lives: Lives, events: Events, log: FastifyBaseLogger) {
    this.#lookups = lookups
    this.#members = members
    this.#lives = lives
    this.#events = events
    this.#log = log
  }

  /** The text that travels with a write, in format 1. `joins` is the parent that the write gives the tenant. */
  notice (change: Change, incarnation: string | undefined, joins: string | null): string {
    return JSON.stringify({ v: 1, from: this.#self, change, incarnation, joins })
  }

  /** `incarnation` keeps late news of a purge from striking a newer tenant with the same id. */
  apply (id: string, change: unknown, incarnation?: unknown, joins?: unknown): void {
    const life = this.#lives.get(id)
    const isEnd = change === 'purging' || change === 'purged' || change === 'abandoned'
    const isGone = isEnd && (life === undefined || life.incarnation === incarnation)
    this.#lookups.changed(id, isGone)
    this.#members.changed(id, joins)
    if (life === undefined) return
    if (isGone) this.#lives.revoke(life)
    else this.#lives.outdate(life)
  }

  changed (tenantId: TenantId, notice?: string): void {
    const id = String(tenantId)
    const { from, change, incarnation, joins } = parseNotice(notice)
    // The writer has applied its own news, but not if it gave up on a write that then went through.
    this.apply(id, change, incarnation, joins)
    const event = CHANGE_EVENTS.find((name) => name === change)
    if (from === this.#self || event === undefined || !this.#events.wantsRemote(event)) return
    this.#announce(id, event).catch((err: unknown) => this.#log.warn({ err, tenantId: id, event }, 'could not load a changed tenant for its event'))
  }

  reset (): void {
    this.#lookups.reset()
    this.#members.reset()
    for (const life of this.#lives.all()) if (!this.#doubtful.has(life)) this.#doubtful.set(life, life.tenant)
    this.#catchUpIn(0)
  }

  close (): void {
    this.#closed = true
    clearTimeout(this.#retry)
  }

  async #announce (id: string, event: ChangeEvent): Promise<void> {
    const entry = event === 'purged' ? null : await this.#lookups.fresh(id)
    this.#events.emit(event, { tenant: entry?.tenant ?? tenantOf({ id, status: 'deleted' }), remote: true })
  }

  #catchUpIn (ms: number): void {
    clearTimeout(this.#retry)
    if (this.#closed) return
    this.#retry = setTimeout(() => {
      forEachLimited(this.#doubtful.keys(), 2, async (life) => await this.#verify(life)).catch(() => this.#catchUpIn(RETRY_MS))
    }, ms).unref()
  }

  async #verify (life: Life): Promise<void> {
    const entry = await this.#lookups.fresh(life.tenant.id)
    const before = this.#doubtful.get(life)
    if (before === undefined) return
    this.#doubtful.delete(life)
    if (entry === null || life.revoked) {
      this.#lives.revoke(life)
      this.#events.emit('purged', { tenant: tenantOf({ id: before.id, status: 'deleted' }), remote: true })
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
