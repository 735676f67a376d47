// Chooses the idle connection that a full pool closes to make room for a connection to another database. The policy is
// LRU-K: it goes by each key's Kth last use, so that databases which are used once do not displace the busy ones.
interface Keyed { readonly key: string }

/** The shorter history follows a change in the traffic sooner. The longer one finds the busiest databases better. */
const K = { usual: 2, overloaded: 8 }
/** A key is forgotten after about this many uses of others. */
const FORGET_AFTER = 4000
/** Each further connection with the same key is needed about this many times less often than the one before it. */
const FURTHER_CONNECTION_FACTOR = 10

export class UseHistory {
  /** For each key, the numbers of its latest uses, the oldest first. */
  readonly #byKey = new Map<string, number[]>()
  #count = 0

  add (key: string): void {
    const uses = this.#byKey.get(key)
    if (uses === undefined) this.#byKey.set(key, [this.#count])
    else if (uses.push(this.#count) > K.overloaded) uses.shift()
    if (++this.#count % FORGET_AFTER !== 0) return
    for (const [each, numbers] of this.#byKey) {
      if ((numbers.at(-1) ?? 0) < this.#count - FORGET_AFTER) this.#byKey.delete(each)
    }
  }

  /** Returns the index of the idle connection that is least likely to be needed. Of equals, that is the first. */
  findLeastUsed (idle: readonly Keyed[], inUse: Iterable<Keyed>, isOverloaded: boolean): number {
    const k = isOverloaded ? K.overloaded : K.usual
    const connections = new Map<string, number>()
    for (const { key } of [...idle, ...inUse]) connections.set(key, (connections.get(key) ?? 0) + 1)
    const ages = idle.map(({ key }) => {
      const age = this.#count - (this.#byKey.get(key)?.at(-k) ?? -Infinity)
      return age * FURTHER_CONNECTION_FACTOR ** (connections.get(key) ?? 1)
    })
    return ages.indexOf(Math.max(...ages))
  }
}
