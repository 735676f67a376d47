/** One run of a `getOrSet` factory, which every caller for that key waits on. */
export interface Load {
  readonly tags: readonly string[]
  readonly result: Promise<Buffer | undefined>
}

/**
 * The pending loads. A write to a key removes that key's load from here, so that later callers do not share the load
 * and its older value is not stored.
 */
export class Loads {
  readonly #bySpace = new Map<string, Map<string, Load>>()

  get (space: string, key: string): Load | undefined {
    return this.#bySpace.get(space)?.get(key)
  }

  add (space: string, key: string, load: Load): void {
    this.#bySpace.set(space, (this.#bySpace.get(space) ?? new Map<string, Load>()).set(key, load))
  }

  drop (space: string, key: string): void {
    const loads = this.#bySpace.get(space)
    loads?.delete(key)
    if (loads?.size === 0) this.#bySpace.delete(space)
  }

  dropTagged (space: string, tag: string): void {
    for (const [key, { tags }] of this.#bySpace.get(space) ?? []) if (tags.includes(tag)) this.drop(space, key)
  }

  dropAll (space: string): void {
    this.#bySpace.delete(space)
  }
}
