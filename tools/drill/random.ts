import { createHash } from 'node:crypto'

/** A xorshift generator. Each named stream is its own, so that one client's pace does not change another's choices. */
export class Random {
  #state: number

  constructor (seed: number, stream: string) {
    this.#state = createHash('sha256').update(`${seed} ${stream}`).digest().readInt32LE() | 1
  }

  /** A whole number from 0 up to, and without, `limit`. */
  below (limit: number): number {
    this.#state ^= this.#state << 13
    this.#state ^= this.#state >>> 17
    this.#state ^= this.#state << 5
    return Math.floor((this.#state >>> 0) / 2 ** 32 * limit)
  }

  percent (chance: number): boolean {
    return this.below(100) < chance
  }

  pick<T> (items: readonly T[]): T {
    return items[this.below(items.length)] as T
  }
}
