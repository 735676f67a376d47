import { performance } from 'node:perf_hooks'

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

  #arm (): void {
    clearTimeout(this.#timer)
    this.#timerAt = this.#deadline
    this.#timer = setTimeout(() => {
      this.#timerAt = Infinity
      if (this.#running === 0) return
      if (performance.now() < this.#deadline) this.#arm()
      else this.#onTimeout()
    }, this.#deadline - performance.now()).unref()
  }
}
