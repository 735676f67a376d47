import { MAX_NAMES, STORAGE_BYTES } from './names.js'
import type { Account, DayCounts } from './stores/store.js'

/**
 * What this process has counted for one tenant on one day. The built-in counters are plain fields, because each active
 * tenant makes a new entry after every flush, and a `Map` would cost several times as much.
 */
export class CountEntry implements Account {
  readonly id: string
  readonly incarnation: string
  readonly day: number
  /** The batch that the entry has gone into, or 0. From then on it does not change, since the store may have it. */
  sequence = 0
  /** The entry of the same id that was opened before this one, while the store may lack it. */
  earlier: CountEntry | undefined
  readonly #since: number
  #requests = 0
  #databaseMs = 0
  #jobs = 0
  #others: Map<string, number> | undefined

  constructor (id: string, incarnation: string, day: number, since: number, earlier: CountEntry | undefined) {
    this.id = id
    this.incarnation = incarnation
    this.day = day
    this.earlier = earlier
    this.#since = since
  }

  /** Returns false if there is no room for the name. */
  add (name: string, amount: number): boolean {
    if (name === 'requests') this.#requests += amount
    else if (name === 'databaseMs') this.#databaseMs += amount
    else if (name === 'jobs') this.#jobs += amount
    else return this.#addOther(name, amount)
    return true
  }

  toDayCounts (): DayCounts {
    const counts: Record<string, number> = this.#others === undefined ? {} : Object.fromEntries(this.#others)
    if (this.#requests > 0) counts.requests = this.#requests
    if (this.#databaseMs > 0) counts.databaseMs = this.#databaseMs
    if (this.#jobs > 0) counts.jobs = this.#jobs
    return { account: this, day: this.day, since: this.#since, counts }
  }

  #addOther (name: string, amount: number): boolean {
    const others = this.#others ??= new Map()
    if (name === STORAGE_BYTES || (!others.has(name) && others.size >= MAX_NAMES)) return false
    others.set(name, (others.get(name) ?? 0) + amount)
    return true
  }
}
