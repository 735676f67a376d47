import { performance } from 'node:perf_hooks'

/**
 * Calls back when work is under way and none has ended for too long. Its timer outlasts the work, since one for each
 * costs more.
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

  /** Each call is owed one call of `stop`. The limit is that of the work which found nothing else under way. */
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
