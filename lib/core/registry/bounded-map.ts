/**
 * A map with a size limit, which evicts by the second-chance algorithm: the oldest value goes, unless it has been used
 * since it was last considered. A hit then only sets a flag on its value, where an LRU list would also write to several
 * other places in memory.
 */
export class BoundedMap<Value extends { isUsed: boolean }> {
  readonly #max: number
  readonly #values = new Map<string, Value>()
  /** Kept between evictions, because a new iterator would first step over every deleted entry. */
  #oldest: Iterator<[string, Value]> | undefined

  constructor (max: number) {
    this.#max = max
  }

  get size (): number {
    return this.#values.size
  }

  /** Does not count as a use. Set the value's `isUsed` for that. */
  get (key: string): Value | undefined {
    return this.#values.get(key)
  }

  set (key: string, value: Value): void {
    if (this.#values.has(key)) value.isUsed = true
    else if (this.#values.size >= this.#max) this.#evict()
    this.#values.set(key, value)
  }

  delete (key: string): void {
    // An iterator that is left unused keeps the map's earlier tables in memory.
    if (this.#values.delete(key)) this.#oldest = undefined
  }

  clear (): void {
    this.#values.clear()
    this.#oldest = undefined
  }

  #evict (): void {
    this.#oldest ??= this.#values.entries()
    for (;;) {
      // Every entry that the iterator has passed was deleted, so it cannot be at the end of a map that has entries.
      const [key, value] = this.#oldest.next().value as [string, Value]
      this.#values.delete(key)
      if (!value.isUsed) return
      value.isUsed = false
      this.#values.set(key, value)
    }
  }
}
