/** Counts iterations of the event loop. It runs only up to the last requested count, so it is free when idle. */
export class EventLoopCounter {
  count = 0
  readonly #onIteration: () => void
  #until = 0

  constructor (onIteration: () => void) {
    this.#onIteration = onIteration
  }

  /** Keeps counting for this many more iterations, and returns the count that will be reached then. */
  runFor (iterations: number): number {
    if (this.#until === this.count) setImmediate(this.#tick)
    this.#until = this.count + iterations
    return this.#until
  }

  readonly #tick = (): void => {
    if (++this.count < this.#until) setImmediate(this.#tick)
    this.#onIteration()
  }
}
