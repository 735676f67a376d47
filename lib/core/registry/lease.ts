import { randomUUID } from 'node:crypto'
import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { readBookkeeping, withBookkeeping } from './record.js'
import type { TenantRecord } from './store.js'
import type { Writer } from './writer.js'

const HEARTBEAT_MS = 1000
const POLL_MS = 100
/** A holder counts as dead once its heartbeat is seen unchanged for this long. That works even if clocks disagree. */
const DEAD_AFTER_MS = 4000
/** A lease whose last heartbeat is this old is taken at once, without watching it. */
const EXPIRED_AFTER_MS = 300_000
const MAX_WAIT_MS = 60_000

/**
 * The exclusive right to provision, purge, restore or move one tenant. It is kept in the tenant's record, so it works
 * on any store. Every write by the holder checks the lease, so a holder that stalled and lost it stops at its next
 * step.
 */
export class Lease {
  readonly #writer: Writer
  readonly #id: string
  readonly #holder = randomUUID()
  #heartbeatTimer: NodeJS.Timeout | undefined

  constructor (writer: Writer, id: string) {
    this.#writer = writer
    this.#id = id
  }

  /** Inserts a record that already carries this lease. */
  async insert (record: TenantRecord): Promise<TenantRecord> {
    const leased = this.#stamp(record)
    await this.#writer.insert(leased)
    this.#startHeartbeat()
    return leased
  }

  /**
   * Takes the lease, after waiting for a live holder to finish. `check` sees the record on each try, and throws to give
   * up.
   */
  async acquire (check: (record: TenantRecord) => void): Promise<TenantRecord> {
    const started = performance.now()
    let seen = { heartbeat: '', since: started }
    while (performance.now() - started < MAX_WAIT_MS) {
      const record = await this.#writer.note(this.#id, (current) => {
        check(current)
        const { lease } = readBookkeeping(current)
        if (lease === undefined || Date.now() - lease.at > EXPIRED_AFTER_MS) return this.#stamp(current)
        const heartbeat = `${lease.holder} ${lease.at}`
        if (heartbeat !== seen.heartbeat) seen = { heartbeat, since: performance.now() }
        return performance.now() - seen.since > DEAD_AFTER_MS ? this.#stamp(current) : current
      })
      if (this.#holds(record)) {
        this.#startHeartbeat()
        return record
      }
      await sleep(POLL_MS)
    }
    throw new TenancyError(
      'CONFLICT',
      `The tenant ${quote(this.#id)} is being provisioned, purged, restored or moved by another call`
    )
  }

  /** Wraps an edit so that it happens only while the lease is held. */
  guard (edit: (record: TenantRecord) => TenantRecord): (record: TenantRecord) => TenantRecord {
    return (record) => {
      if (!this.#holds(record)) {
        throw new TenancyError('CONFLICT', `Another call took over the work on the tenant ${quote(this.#id)}`)
      }
      return edit(this.#stamp(record))
    }
  }

  async renew (edit: (record: TenantRecord) => TenantRecord = (record) => record): Promise<TenantRecord> {
    return await this.#writer.note(this.#id, this.guard(edit))
  }

  /** Call it after a write that removed the lease from the record. */
  stopHeartbeat (): void {
    clearInterval(this.#heartbeatTimer)
    this.#heartbeatTimer = undefined
  }

  /** Never throws: a lease that cannot be released expires. */
  async release (): Promise<void> {
    if (this.#heartbeatTimer === undefined) return
    this.stopHeartbeat()
    await this.renew((record) => withBookkeeping(record, { lease: undefined })).catch(() => {})
  }

  #holds (record: TenantRecord): boolean {
    return readBookkeeping(record).lease?.holder === this.#holder
  }

  #stamp (record: TenantRecord): TenantRecord {
    return withBookkeeping(record, { lease: { holder: this.#holder, at: Date.now() } })
  }

  #startHeartbeat (): void {
    // A failed heartbeat is ignored here, because the holder's next write fails for the same reason.
    this.#heartbeatTimer = setInterval(() => { this.renew().catch(() => {}) }, HEARTBEAT_MS).unref()
  }
}
