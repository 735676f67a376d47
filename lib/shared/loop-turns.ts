/** Counts turns of the event loop, for as long as someone asks it to. */
export class LoopTurns {
  count = 0
  readonly #onTurn: () => void
  #until = 0

  constructor (onTurn: () => void) {
    this.#onTurn = onTurn
  }

  /** Returns the count that it will have reached after so many more. */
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
