import type { FastifyBaseLogger } from 'fastify'
import type { Kernel } from '../../core/kernel.js'
import { iterateRecords } from '../../core/registry/listing.js'
import type { TenantRecord } from '../../core/registry/store.js'
import { EachError } from '../../core/runner.js'
import { forEachLimited } from '../../shared/concurrency.js'
import { hasCode } from '../../shared/errors.js'
import type { Checker } from './checker.js'
import type { DomainsSettings } from './settings.js'
import type { RecheckResult } from './types.js'

/** How many tenants are checked at once. */
const CONCURRENCY = 8
const MAX_SCAN_INTERVAL = 600_000
const WATCHED_STATUSES = ['provisioning', 'active', 'maintenance', 'suspended'] as const

/**
 * Starts rechecks when they are due. The times are in the tenants' records, and a store has no index of them. So a
 * process reads all tenants now and then, and remembers those that fall due soon. It also remembers the domains that it
 * is asked about, so that their first rechecks do not wait for such a scan.
 *
 * Due tenants wait in a queue. Each has one domain checked and then goes to the back, so a tenant with many domains and
 * slow DNS servers takes no more than one of the concurrent checks.
 */
export class Scheduler {
  readonly #kernel: Kernel
  readonly #settings: DomainsSettings
  readonly #checker: Checker
  readonly #log: FastifyBaseLogger
  readonly #scanInterval: number
  /** For each remembered tenant that is not in the queue, when its first domain is due. */
  readonly #dueTimes = new Map<string, number>()
  /** The ids of the tenants that are due, in the order of their turns. */
  readonly #queue = new Set<string>()
  /** The checks under way, by tenant id. */
  readonly #checks = new Map<string, Promise<void>>()
  readonly #stopping = new AbortController()
  #scanning: Promise<void> | undefined
  /** It is `Infinity` during a scan. */
  #nextScanAt = Infinity
  #timer: NodeJS.Timeout | undefined
  #wakeAt = Infinity

  constructor (kernel: Kernel, settings: DomainsSettings, checker: Checker, log: FastifyBaseLogger) {
    this.#kernel = kernel
    this.#settings = settings
    this.#checker = checker
    this.#log = log
    this.#scanInterval = Math.min(MAX_SCAN_INTERVAL, settings.maxRecheckDelay)
  }

  /** The first scan waits, so that it slows neither the boot nor a short script. */
  start (): void {
    const { minRecheckDelay, autoRecheck } = this.#settings
    if (!autoRecheck) return
    if (this.#kernel.store.lists) this.#nextScanAt = Date.now() + Math.min(minRecheckDelay, this.#scanInterval)
    else this.#log.warn('the store cannot list tenants, so after a restart a domain is rechecked only once it is used')
    this.#wakeBy(this.#nextScanAt)
  }

  /** Starts no more checks. */
  stop (): void {
    this.#stopping.abort()
    clearTimeout(this.#timer)
  }

  async waitUntilIdle (): Promise<void> {
    await Promise.all([this.#scanning, ...this.#checks.values()])
  }

  watch (record: TenantRecord): void {
    if (this.#settings.autoRecheck) this.#remember(String(record.id), this.#checker.findDueTime(record))
  }

  /** Checks all that is due. One tenant's failure does not stop the others, and is thrown at the end. */
  async checkAll (signal?: AbortSignal): Promise<RecheckResult[]> {
    const results: RecheckResult[] = []
    const failures: Array<{ tenantId: string, error: unknown }> = []
    await forEachLimited(this.#readRecords(signal), CONCURRENCY, async (record) => {
      const tenantId = String(record.id)
      try {
        const checked: string[] = []
        let dueAt = this.#checker.findDueTime(record)
        while (dueAt <= Date.now()) {
          if (signal?.aborted === true) return
          const recheck = await this.#checker.checkNextDue(tenantId, checked)
          if (recheck.host === undefined) return
          checked.push(recheck.host)
          if (recheck.result !== undefined) results.push(recheck.result)
          dueAt = recheck.dueAt
        }
      } catch (error) {
        failures.push({ tenantId, error })
      }
    })
    if (failures.length === 0) return results
    throw new EachError(failures, results.map((value) => ({ tenantId: value.tenantId, value })))
  }

  async * #readRecords (signal: AbortSignal | undefined): AsyncGenerator<TenantRecord> {
    for await (const found of iterateRecords(this.#kernel.store, WATCHED_STATUSES)) {
      if (signal?.aborted === true) return
      yield found as TenantRecord
    }
  }

  /** What a later scan will find in time is left to that scan. */
  #remember (id: string, dueAt: number): void {
    const horizon = this.#kernel.store.lists ? Date.now() + 2 * this.#scanInterval : Infinity
    if (this.#queue.has(id) || dueAt >= Math.min(horizon, this.#dueTimes.get(id) ?? Infinity)) return
    this.#dueTimes.set(id, dueAt)
    this.#wakeBy(dueAt)
  }

  /** Sets the timer, unless it fires by that time already. */
  #wakeBy (time: number): void {
    if (time >= this.#wakeAt || this.#stopping.signal.aborted) return
    this.#wakeAt = time
    clearTimeout(this.#timer)
    const delay = Math.min(Math.max(0, time - Date.now()), this.#scanInterval)
    this.#timer = this.#kernel.scopes.detach(() => setTimeout(() => this.#wake(), delay).unref())
  }

  #wake (): void {
    const now = Date.now()
    this.#wakeAt = Infinity
    if (this.#nextScanAt <= now) this.#scanning = this.#scan()
    let next = this.#nextScanAt
    for (const [id, dueAt] of this.#dueTimes) {
      if (dueAt > now) {
        next = Math.min(next, dueAt)
      } else {
        this.#dueTimes.delete(id)
        this.#queue.add(id)
      }
    }
    this.#wakeBy(next)
    this.#startChecks()
  }

  #startChecks (): void {
    for (const id of this.#queue) {
      if (this.#checks.size === CONCURRENCY || this.#stopping.signal.aborted) return
      if (this.#checks.has(id)) continue
      this.#queue.delete(id)
      this.#checks.set(id, this.#check(id).finally(() => {
        this.#checks.delete(id)
        this.#startChecks()
      }))
    }
  }

  async #check (id: string): Promise<void> {
    try {
      this.#remember(id, (await this.#checker.checkNextDue(id)).dueAt)
    } catch (error) {
      this.#warn(error, id)
      this.#remember(id, Date.now() + this.#scanInterval)
    }
  }

  /** The interval counts from the end, so that slow scans do not follow one another without a pause. */
  async #scan (): Promise<void> {
    this.#nextScanAt = Infinity
    try {
      for await (const record of this.#readRecords(this.#stopping.signal)) {
        try {
          this.watch(record)
        } catch (error) {
          this.#warn(error, String(record.id))
        }
      }
    } catch (error) {
      this.#warn(error)
    }
    this.#nextScanAt = Date.now() + this.#scanInterval
    this.#wakeBy(this.#nextScanAt)
  }

  #warn (err: unknown, tenantId?: string): void {
    if (!hasCode(err, 'CLOSED')) this.#log.warn({ err, tenantId }, 'could not recheck custom domains')
  }
}
