import { performance } from 'node:perf_hooks'
import { MAX_DELAY } from './checks.js'

/**
 * Calls back when operations are pending and none has finished for too long. All operations share one timer, because a
 * timer for each costs more.
 */
export class Watchdog {
  readonly #onTimeout: () => void
  #running = 0
  #ms = 0
  #deadline = 0
  #timer: NodeJS.Timeout | undefined
  #timerAt = Infinity

  constructor (onTimeout: () => void) {
    this.#onTimeout = onTimeout
  }

  /**
   * Call `stop` once for each call. The time limit comes from the operation that started while no other was pending.
   */
  start (ms: number): void {
    if (this.#running++ > 0) return
    this.#ms = ms
    this.#deadline = performance.now() + ms
    if (this.#deadline < this.#timerAt) this.#arm()
  }

  stop (): void {
    if (--this.#running > 0) this.#deadline = performance.now() + this.#ms
  }

  /** Raises the time limit of the operations that are pending. `Infinity` removes it. */
  extend (ms: number): void {
    if (this.#running === 0 || ms <= this.#ms) return
    this.#deadline += ms - this.#ms
    this.#ms = ms
  }

  #arm (): void {
    clearTimeout(this.#timer)
    this.#timerAt = this.#deadline
    this.#timer = setTimeout(() => {
      this.#timerAt = Infinity
      if (this.#running === 0 || this.#deadline === Infinity) return
      if (performance.now() < this.#deadline) this.#arm()
      else this.#onTimeout()
    }, Math.min(this.#deadline - performance.now(), MAX_DELAY)).unref()
  }
}
