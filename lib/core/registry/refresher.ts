import { AsyncResource } from 'node:async_hooks'
import { performance } from 'node:perf_hooks'
import type { FastifyBaseLogger } from 'fastify'
import type { LookupQueue } from './lookup-queue.js'

/** How long entries are collected before a batch is read. A short `ttl` shortens it. */
const COLLECT_MS = 250
/** The pause after a failure doubles with each failure in a row, up to this many times the time for collecting. */
const MAX_PAUSE_FACTOR = 16

export interface RefresherOptions<Entry> {
  readonly queue: LookupQueue
  readonly ttl: number
  /** The most batches that are read at once. */
  readonly concurrency: number
  readonly log: FastifyBaseLogger
  readonly getBatchSize: () => number
  /** Whether an entry that has waited for its turn is still worth reading. */
  readonly isWanted: (entry: Entry) => boolean
  readonly refresh: (entries: Entry[]) => Promise<void>
}

/**
 * Decides when cached lookups are read again in the background. It takes only the places in the lookup queue that no
 * request wants. It has a timer only while entries are waiting, and that timer does not keep the process alive.
 */
export class Refresher<Entry> {
  readonly #options: RefresherOptions<Entry>
  readonly #collectMs: number
  /** Refreshes run in the async context of the app's boot. A request's could hold another tenant's transaction. */
  readonly #bootContext = new AsyncResource('fastify-tenancy.refresh')
  readonly #waiting = new Set<Entry>()
  #timer: NodeJS.Timeout | undefined
  #running = 0
  /** The length of the last pause, or 0 if the last batch succeeded. */
  #pauseMs = 0
  #pausedUntil = 0
  #isStopped = false

  constructor (options: RefresherOptions<Entry>) {
    this.#options = options
    this.#collectMs = Math.min(COLLECT_MS, options.ttl / 20)
  }

  add (entry: Entry): void {
    if (this.#isStopped) return
    this.#waiting.add(entry)
    this.#schedule(this.#collectMs)
  }

  stop (): void {
    this.#isStopped = true
    this.#waiting.clear()
    clearTimeout(this.#timer)
  }

  #schedule (ms: number): void {
    if (this.#timer !== undefined || this.#waiting.size === 0) return
    this.#timer = this.#bootContext.runInAsyncScope(() => setTimeout(() => this.#startBatches(), ms).unref())
  }

  #startBatches (): void {
    this.#timer = undefined
    const pause = this.#pausedUntil - performance.now()
    if (pause > 0) return this.#schedule(pause)
    const { queue, concurrency } = this.#options
    // A store that has failed gets one call at a time until it answers.
    while (this.#waiting.size > 0 && this.#running < (this.#pauseMs === 0 ? concurrency : 1)) {
      const batch = this.#takeBatch()
      if (batch.length === 0) return
      if (!queue.tryAcquire()) {
        for (const entry of batch) this.#waiting.add(entry)
        return this.#schedule(this.#collectMs)
      }
      this.#running++
      this.#options.refresh(batch).then(() => { this.#pauseMs = 0 }, (err: unknown) => this.#pause(err)).finally(() => {
        this.#running--
        queue.release()
        this.#continue()
      })
    }
  }

  /** A full batch starts at once, but from a timer, so that a store which needs no I/O cannot hold up requests. */
  #continue (): void {
    if (this.#waiting.size < this.#options.getBatchSize()) return this.#schedule(this.#collectMs)
    clearTimeout(this.#timer)
    this.#timer = undefined
    this.#schedule(0)
  }

  #takeBatch (): Entry[] {
    const size = this.#options.getBatchSize()
    const batch: Entry[] = []
    for (const entry of this.#waiting) {
      this.#waiting.delete(entry)
      if (this.#options.isWanted(entry) && batch.push(entry) === size) break
    }
    return batch
  }

  #pause (err: unknown): void {
    const now = performance.now()
    // Batches that were read at the same time count as one failure.
    if (this.#isStopped || now < this.#pausedUntil) return
    if (this.#pauseMs === 0) {
      this.#options.log.warn({ err }, 'could not refresh cached tenants, which are served until they expire')
    }
    this.#pauseMs = Math.min(2 * (this.#pauseMs || this.#collectMs), MAX_PAUSE_FACTOR * this.#collectMs)
    this.#pausedUntil = now + this.#pauseMs
  }
}
