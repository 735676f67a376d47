import type { FastifyBaseLogger } from 'fastify'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import { CountEntry } from './count-entry.js'
import type { UsageGateway } from './gateway.js'
import { DAY_MS, toDay } from './periods.js'
import type { Account } from './stores/store.js'

/** How many entries one batch has. It is small, because Redis serves no other client while it adds them. */
const BATCH = 500
/** How many entries a process keeps while the store is down. Each is one tenant's counts of one day. */
export const MAX_ENTRIES = 100_000

type Detach = <T>(work: () => T) => T

/** Counts in memory, and stores the counts in batches. A tenant takes memory only until its counts are stored. */
export class Counters {
  droppedCounts = 0
  readonly #gateway: UsageGateway
  readonly #interval: number
  readonly #detach: Detach
  readonly #log: FastifyBaseLogger
  /** Each tenant's newest entry, which leads to its earlier ones. */
  readonly #byId = new Map<string, CountEntry>()
  /** The entries that are in no batch yet, the oldest first. */
  #waiting: CountEntry[] = []
  /** The batch that the store has not confirmed. It is sent again under the same number. */
  #unconfirmed: CountEntry[] = []
  #sequence = 0
  #today: number | undefined
  #midnight: NodeJS.Timeout | undefined
  #timer: NodeJS.Timeout | undefined
  #flushing: Promise<void> | undefined
  #isFailing = false
  #isClosed = false

  constructor (gateway: UsageGateway, interval: number, detach: Detach, log: FastifyBaseLogger) {
    this.#gateway = gateway
    this.#interval = interval
    this.#detach = detach
    this.#log = log
  }

  get unflushedTenants (): number {
    return this.#byId.size
  }

  /** This runs for every request and statement. It never throws. */
  readonly count = (handle: TenantHandle, name: string, amount: number): void => {
    if (!(amount > 0 && amount <= Number.MAX_SAFE_INTEGER) || handle.revoked) return
    const last = handle.usageCounts as CountEntry | undefined
    const entry = last?.sequence === 0 && last.day === this.#today ? last : handle.usageCounts = this.#open(handle)
    if (entry?.add(name, amount) !== true) this.droppedCounts++
  }

  /** The tenant's entries that the store may not have. Each one's `sequence` tells later whether it does. */
  listUnflushed ({ id, incarnation }: Account): CountEntry[] {
    const entries = []
    for (let entry = this.#byId.get(id); entry !== undefined; entry = entry.earlier) {
      if (entry.incarnation === incarnation) entries.push(entry)
    }
    return entries
  }

  /** Drops a purged tenant's entries. The store refuses those that are in a batch already. */
  forget (account: Account): void {
    const entries = this.listUnflushed(account)
    for (const entry of entries) this.#unlink(entry)
    if (entries.length > 0) this.#waiting = this.#waiting.filter((entry) => !entries.includes(entry))
  }

  /** Stores what has been counted up to now. */
  async flush (): Promise<void> {
    while (this.#flushing !== undefined) await this.#flushing.catch(() => {})
    await (this.#flushing = this.#sendAll().finally(() => { this.#flushing = undefined }))
  }

  /** It does not throw, because a store that is down must not stop the app from closing. */
  async close (): Promise<void> {
    this.#isClosed = true
    clearTimeout(this.#timer)
    clearTimeout(this.#midnight)
    await this.flush().catch((err: unknown) => {
      this.#log.error({ err, tenants: this.#byId.size }, 'could not store the last usage counts, which are lost')
    })
  }

  #open ({ tenant: { id }, incarnation = '' }: TenantHandle): CountEntry | undefined {
    if (this.#isClosed) return undefined
    const now = this.#gateway.now()
    const day = toDay(now)
    if (day !== this.#today) this.#startDay(day, now)
    const newest = this.#byId.get(id)
    for (let entry = newest; entry !== undefined; entry = entry.earlier) {
      if (entry.sequence === 0 && entry.day === day && entry.incarnation === incarnation) return entry
    }
    if (this.#waiting.length >= MAX_ENTRIES) return undefined
    const entry = new CountEntry(id, incarnation, day, now, newest)
    this.#byId.set(id, entry)
    this.#waiting.push(entry)
    this.#schedule()
    return entry
  }

  /** A timer ends the day, because reading the clock for each count would be a large part of its cost. */
  #startDay (day: number, now: number): void {
    this.#today = day
    clearTimeout(this.#midnight)
    const endDay = (): void => { this.#today = undefined }
    this.#midnight = this.#detach(() => setTimeout(endDay, (day + 1) * DAY_MS - now).unref())
  }

  #unlink (entry: CountEntry): void {
    const { id, earlier } = entry
    entry.earlier = undefined
    let later = this.#byId.get(id)
    if (later !== entry) {
      while (later !== undefined && later.earlier !== entry) later = later.earlier
      if (later !== undefined) later.earlier = earlier
    } else if (earlier === undefined) {
      this.#byId.delete(id)
    } else {
      this.#byId.set(id, earlier)
    }
  }

  #schedule (): void {
    if (this.#timer !== undefined || this.#isClosed) return
    this.#timer = this.#detach(() => setTimeout(() => this.#flushOnTimer(), this.#interval).unref())
  }

  async #flushOnTimer (): Promise<void> {
    try {
      await this.flush()
      if (this.#isFailing) this.#log.info({ droppedCounts: this.droppedCounts }, 'usage counts are being stored again')
      this.#isFailing = false
    } catch (err) {
      if (!this.#isFailing) this.#log.error({ err }, 'could not store usage counts; they are kept for the next try')
      this.#isFailing = true
    }
    this.#timer = undefined
    if (this.#byId.size > 0) this.#schedule()
  }

  async #sendAll (): Promise<void> {
    // Entries that are opened meanwhile wait for the next flush, or a busy app would flush without a pause.
    const batches = Math.ceil(this.#waiting.length / BATCH)
    await this.#sendUnconfirmed()
    for (let sent = 0; sent < batches; sent++) {
      this.#unconfirmed = this.#waiting.splice(0, BATCH)
      this.#sequence++
      for (const entry of this.#unconfirmed) entry.sequence = this.#sequence
      await this.#sendUnconfirmed()
    }
  }

  async #sendUnconfirmed (): Promise<void> {
    if (this.#unconfirmed.length === 0) return
    await this.#gateway.flush(this.#sequence, this.#unconfirmed.map((entry) => entry.toDayCounts()))
    for (const entry of this.#unconfirmed) this.#unlink(entry)
    this.#unconfirmed = []
  }
}
