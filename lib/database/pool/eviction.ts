// Chooses the idle connection that a full pool closes to make room for a connection to another database.
interface Keyed { readonly key: string }

/** The counts are halved after this many uses, so that they follow the traffic, and few of them are kept. */
const HALVE_AFTER = 4000
/** Each further connection with the same key is needed far less often than the one before it. */
const FURTHER_CONNECTION_WORTH = 0.1

/** How often each key has been asked for lately. */
export class UseCounts {
  readonly #counts = new Map<string, number>()
  #untilHalving = HALVE_AFTER

  add (key: string): void {
    this.#counts.set(key, (this.#counts.get(key) ?? 0) + 1)
    if (--this.#untilHalving > 0) return
    this.#untilHalving = HALVE_AFTER
    for (const [each, count] of this.#counts) {
      if (count < 2) this.#counts.delete(each)
      else this.#counts.set(each, count / 2)
    }
  }

  /** Returns the index of the idle connection that is least likely to be needed. Of equals, that is the first. */
  findLeastUsed (idle: readonly Keyed[], inUse: Iterable<Keyed>): number {
    const connections = new Map<string, number>()
    for (const { key } of [...idle, ...inUse]) connections.set(key, (connections.get(key) ?? 0) + 1)
    const worths = idle.map(({ key }) =>
      (this.#counts.get(key) ?? 0) * FURTHER_CONNECTION_WORTH ** (connections.get(key) ?? 1))
    return worths.indexOf(Math.min(...worths))
  }
}
