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
 */
export class Scheduler {
  readonly #kernel: Kernel
  readonly #settings: DomainsSettings
  readonly #checker: Checker
  readonly #log: FastifyBaseLogger
  readonly #scanInterval: number
  /** For each remembered tenant, when its first domain is due. */
  readonly #dueTimes = new Map<string, number>()
  readonly #stopping = new AbortController()
  #nextScanAt = Infinity
  #timer: NodeJS.Timeout | undefined
  #running: Promise<void> | undefined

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
    this.#setTimer()
  }

  /** Starts no more checks. */
  stop (): void {
    this.#stopping.abort()
    clearTimeout(this.#timer)
  }

  async waitUntilIdle (): Promise<void> {
    await this.#running
  }

  watch (record: TenantRecord): void {
    if (!this.#settings.autoRecheck) return
    if (this.#remember(String(record.id), this.#checker.findDueTime(record))) this.#setTimer()
  }

  /** Checks all that is due. One tenant's failure does not stop the others, and is thrown at the end. */
  async checkAll (signal?: AbortSignal): Promise<RecheckResult[]> {
    const results: RecheckResult[] = []
    const failures: Array<{ tenantId: string, error: unknown }> = []
    await forEachLimited(this.#readRecords(signal), CONCURRENCY, async (record) => {
      const tenantId = String(record.id)
      try {
        if (this.#checker.findDueTime(record) > Date.now()) return
        results.push(...(await this.#checker.checkDue(tenantId, signal)).results)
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

  /** Returns whether the time is new. What a later scan will find in time is left to that scan. */
  #remember (id: string, dueAt: number): boolean {
    const horizon = this.#nextScanAt + this.#scanInterval
    if (dueAt >= horizon || dueAt >= (this.#dueTimes.get(id) ?? Infinity)) return false
    this.#dueTimes.set(id, dueAt)
    return true
  }

  #setTimer (): void {
    if (this.#running !== undefined || this.#stopping.signal.aborted) return
    let wakeAt = this.#nextScanAt
    for (const dueAt of this.#dueTimes.values()) wakeAt = Math.min(wakeAt, dueAt)
    clearTimeout(this.#timer)
    if (wakeAt === Infinity) return
    const run = (): void => {
      this.#running = this.#run().finally(() => {
        this.#running = undefined
        this.#setTimer()
      })
    }
    const delay = Math.min(Math.max(0, wakeAt - Date.now()), this.#scanInterval)
    this.#timer = this.#kernel.scopes.detach(() => setTimeout(run, delay).unref())
  }

  async #run (): Promise<void> {
    const { signal } = this.#stopping
    if (this.#nextScanAt <= Date.now()) await this.#scan().catch((error: unknown) => this.#warn(error))
    const dueIds = [...this.#dueTimes].filter(([, dueAt]) => dueAt <= Date.now()).map(([id]) => id)
    await forEachLimited(dueIds, CONCURRENCY, async (id) => {
      if (signal.aborted) return
      this.#dueTimes.delete(id)
      try {
        this.#remember(id, (await this.#checker.checkDue(id, signal)).dueAt)
      } catch (error) {
        this.#warn(error, id)
        this.#remember(id, Date.now() + this.#scanInterval)
      }
    })
  }

  async #scan (): Promise<void> {
    this.#nextScanAt = Date.now() + this.#scanInterval
    for await (const record of this.#readRecords(this.#stopping.signal)) {
      try {
        this.#remember(String(record.id), this.#checker.findDueTime(record))
      } catch (error) {
        this.#warn(error, String(record.id))
      }
    }
  }

  #warn (err: unknown, tenantId?: string): void {
    if (!hasCode(err, 'CLOSED')) this.#log.warn({ err, tenantId }, 'could not recheck custom domains')
  }
}
