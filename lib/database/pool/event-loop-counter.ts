/**
 * Counts iterations of the event loop. It runs only until the latest requested count, so it costs nothing when idle.
 */
export class LoopTurns {
  count = 0
  readonly #onTurn: () => void
  #until = 0

  constructor (onTurn: () => void) {
    this.#onTurn = onTurn
  }

  /** Keeps counting for `turns` more iterations, and returns the count that will be reached then. */
  countOn (turns: number): number {
    if (this.#until === this.count) setImmediate(this.#turn)
    this.#until = this.count + turns
    return this.#until
  }

  readonly #turn = (): void => {
    if (++this.count < this.#until) setImmediate(this.#turn)
    this.#onTurn()
  }
}
