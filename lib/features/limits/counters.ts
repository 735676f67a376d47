import type { FastifyBaseLogger } from 'fastify'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import { toAccount, type UsageGateway } from './gateway.js'
import { MAX_NAMES, STORAGE_BYTES } from './names.js'
import { toDay } from './periods.js'
import type { Account, DayCounts } from './stores/store.js'

/** How many entries one batch has. It is small, because Redis serves no other client while it adds them. */
const BATCH = 250
/** How many entries a process keeps while the store is down. Each is one tenant's counts of one day. */
export const MAX_ENTRIES = 100_000

export interface Entry extends DayCounts {
  readonly counts: Map<string, number>
  /** The batch that the entry has gone into, or 0. From then on it does not change, since the store may have it. */
  sequence: number
}

type Detach = <T>(work: () => T) => T

/** Counts in memory, and stores the counts in batches. A tenant takes memory only until its counts are stored. */
export class Counters {
  droppedCounts = 0
  readonly #gateway: UsageGateway
  readonly #interval: number
  readonly #detach: Detach
  readonly #log: FastifyBaseLogger
  /** Each tenant's entries, the newest last. */
  readonly #byId = new Map<string, Entry[]>()
  /** The entries that are in no batch yet, the oldest first. */
  readonly #waiting = new Set<Entry>()
  /** The batch that the store has not confirmed. It is sent again under the same number. */
  #unconfirmed: Entry[] = []
  #sequence = 0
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
    const now = this.#gateway.now()
    const entries = this.#byId.get(handle.tenant.id)
    const last = entries?.[entries.length - 1]
    const isOpen =
      last?.sequence === 0 && last.day === toDay(now) && last.account.incarnation === (handle.incarnation ?? '')
    const counts = isOpen ? last.counts : this.#open(toAccount(handle), now)
    const sum = counts?.get(name)
    if (sum !== undefined) counts?.set(name, sum + amount)
    else if (counts !== undefined && counts.size < MAX_NAMES && name !== STORAGE_BYTES) counts.set(name, amount)
    else this.droppedCounts++
  }

  /** The tenant's entries that the store may not have. Each one's `sequence` tells later whether it does. */
  listUnflushed ({ id, incarnation }: Account): Entry[] {
    return this.#byId.get(id)?.filter(({ account }) => account.incarnation === incarnation) ?? []
  }

  /** Drops a purged tenant's entries. The store refuses those that are in a batch already. */
  forget (account: Account): void {
    for (const entry of this.listUnflushed(account)) this.#remove(entry)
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
    await this.flush().catch((err: unknown) => {
      this.#log.error({ err, tenants: this.#byId.size }, 'could not store the last usage counts, which are lost')
    })
  }

  #open (account: Account, now: number): Map<string, number> | undefined {
    if (this.#isClosed) return undefined
    const day = toDay(now)
    const entries = this.#byId.get(account.id)
    // The clock may have gone back to a day that has an entry already.
    const open = entries?.find((each) =>
      each.sequence === 0 && each.day === day && each.account.incarnation === account.incarnation)
    if (open !== undefined) return open.counts
    if (this.#waiting.size >= MAX_ENTRIES) return undefined
    const entry: Entry = { account, day, since: now, counts: new Map(), sequence: 0 }
    if (entries === undefined) this.#byId.set(account.id, [entry])
    else entries.push(entry)
    this.#waiting.add(entry)
    this.#schedule()
    return entry.counts
  }

  #remove (entry: Entry): void {
    const { id } = entry.account
    const rest = this.#byId.get(id)?.filter((each) => each !== entry) ?? []
    if (rest.length === 0) this.#byId.delete(id)
    else this.#byId.set(id, rest)
    this.#waiting.delete(entry)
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
    const due = [...this.#waiting]
    await this.#sendUnconfirmed()
    for (let from = 0; from < due.length; from += BATCH) {
      this.#unconfirmed = due.slice(from, from + BATCH).filter((entry) => this.#waiting.delete(entry))
      this.#sequence++
      for (const entry of this.#unconfirmed) entry.sequence = this.#sequence
      await this.#sendUnconfirmed()
    }
  }

  async #sendUnconfirmed (): Promise<void> {
    if (this.#unconfirmed.length === 0) return
    await this.#gateway.flush(this.#sequence, this.#unconfirmed)
    for (const entry of this.#unconfirmed) this.#remove(entry)
    this.#unconfirmed = []
  }
}
