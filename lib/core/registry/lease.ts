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
/** A holder is dead once it is watched for this long without a beat, which needs no agreement between clocks. */
const DEAD_AFTER_MS = 4000
/** A beat this old needs no watching. */
const EXPIRED_AFTER_MS = 300_000
const MAX_WAIT_MS = 60_000

/**
 * The right to provision or purge one tenant, kept in its record so that it works on any store.
 * Every write of the holder's checks it, so one that stalled and lost it stops at its next step.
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

  /** Inserts a record that is leased from its first moment. */
  async insert (record: TenantRecord): Promise<TenantRecord> {
    const leased = this.#stamp(record)
    await this.#writer.insert(leased)
    this.#startHeartbeat()
    return leased
  }

  /** Waits for a live holder to finish. `check` sees the record each time, and throws to give up. */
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
    throw new TenancyError('CONFLICT', `The tenant ${quote(this.#id)} is being provisioned or purged by another call`)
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

  /** For a holder whose last write removed the lease along with everything else. */
  stopHeartbeat (): void {
    clearInterval(this.#heartbeatTimer)
    this.#heartbeatTimer = undefined
  }

  /** Never throws: a lease that cannot be given back runs out. */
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
    // A beat that fails needs no answer here: the holder's next step meets the same fault.
    this.#heartbeatTimer = setInterval(() => { this.renew().catch(() => {}) }, HEARTBEAT_MS).unref()
  }
}
