/**
 * A bounded map that evicts an entry which has not been read since the last sweep. A read sets one flag
 * on the value, where an LRU list would touch several places in memory, which shows on the request path.
 */
export class ClockMap<V extends { wasRead: boolean }> {
  readonly #entries = new Map<string, V>()
  readonly #max: number
  #hand: Iterator<[string, V]> | undefined

  constructor (max: number) {
    this.#max = max
  }

  get size (): number {
    return this.#entries.size
  }

  get (key: string): V | undefined {
    const value = this.#entries.get(key)
    if (value !== undefined) value.wasRead = true
    return value
  }

  set (key: string, value: V): void {
    while (this.#entries.size >= this.#max && !this.#entries.has(key)) this.#advance()
    this.#entries.set(key, value)
  }

  delete (key: string): void {
    this.#entries.delete(key)
  }

  clear (): void {
    this.#entries.clear()
    this.#hand = undefined
  }

  #advance (): void {
    this.#hand ??= this.#entries.entries()
    const next = this.#hand.next()
    if (next.done === true) {
      this.#hand = undefined
      return
    }
    const [key, value] = next.value
    if (!value.wasRead) return this.delete(key)
    // To the back, so that the hand always stands at the oldest entry.
    value.wasRead = false
    this.#entries.delete(key)
    this.#entries.set(key, value)
  }
}
