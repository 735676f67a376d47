import { performance } from 'node:perf_hooks'
import type { FastifyBaseLogger } from 'fastify'
import type { PendingWork } from './scope/pending-work.js'

const GRACE_MS = 5000

/**
 * The time that work in progress gets when the app closes. The app waits twice: before its `onClose` hooks, since they
 * may close a client that the work uses, and after them, since they may be what stops new work from starting.
 */
export class GracePeriod {
  readonly #work: PendingWork
  readonly #log: FastifyBaseLogger
  #deadline: number | undefined

  constructor (work: PendingWork, log: FastifyBaseLogger) {
    this.#work = work
    this.#log = log
  }

  get hasBegun (): boolean {
    return this.#deadline !== undefined
  }

  /** The first wait. */
  async start (): Promise<void> {
    await this.#work.waitUntilIdle(this.#deadline ??= performance.now() + GRACE_MS)
  }

  /** Gives work that starts while the app is closing a full grace period. A wait that has begun is not prolonged. */
  renew (): void {
    if (this.#deadline !== undefined) this.#deadline = performance.now() + GRACE_MS
  }

  /** The second wait. Resolves to the end of the grace period, as a value of `performance.now()`. */
  async finish (): Promise<number> {
    const deadline = this.#deadline ??= performance.now() + GRACE_MS
    await this.#work.waitUntilIdle(deadline)
    if (!this.#work.isIdle) {
      this.#log.warn(
        `the app is closing although work is still in progress after ${GRACE_MS} ms. Look for a long run() or ` +
          'each(), a hold() that is never released, or a request that never replies or calls done'
      )
    }
    return deadline
  }
}
