// Limits how many connections a full pool replaces at once. Opening a connection costs a server several milliseconds of
// processor time, so beyond some number at once each only takes longer. Meanwhile they would have displaced the
// connections of the busiest databases, which must then be opened again.
import { performance } from 'node:perf_hooks'

const MIN_LIMIT = 2
/** An opening that takes this many times as long as the fastest shows that the server has too many. */
const SLOW_FACTOR = 2
/** After this long, a replacement does not hold up others. It may be waiting for a lock on its database. */
const MAX_COUNTED_MS = 250
/** At the lowest limit, the fastest time rises by this factor for each opening, in case the network has got slower. */
const DRIFT = 1.1

export interface Replacement {
  readonly since: number
  /** The most replacements that have run at once during this one. */
  peak: number
}

/** The limit rises while connections open quickly, as they do if their time is spent on the network. */
export class ReplacementLimit {
  readonly #running = new Set<Replacement>()
  #limit = Infinity
  #fastestMs = Infinity

  get isReached (): boolean {
    if (this.#running.size < this.#limit) return false
    const countedSince = performance.now() - MAX_COUNTED_MS
    for (const replacement of this.#running) if (replacement.since < countedSince) this.#running.delete(replacement)
    return this.#running.size >= this.#limit
  }

  begin (): Replacement {
    const replacement = { since: performance.now(), peak: 0 }
    this.#running.add(replacement)
    for (const each of this.#running) each.peak = Math.max(each.peak, this.#running.size)
    return replacement
  }

  /** `hasOpened` is false if the new connection failed, or was not used. */
  end (replacement: Replacement, hasOpened: boolean): void {
    const running = this.#running.size
    if (!this.#running.delete(replacement) || !hasOpened) return
    const ms = performance.now() - replacement.since
    if (ms > MAX_COUNTED_MS) return
    // The other openings cannot have made this one slower than if it had waited for all of them.
    const leastPossible = ms / (replacement.peak * SLOW_FACTOR)
    const drifted = this.#fastestMs * (this.#limit === MIN_LIMIT ? DRIFT : 1)
    this.#fastestMs = Math.min(ms, Math.max(drifted, leastPossible))
    if (ms > this.#fastestMs * SLOW_FACTOR) this.#limit = Math.max(Math.min(this.#limit, running) - 1, MIN_LIMIT)
    else if (running >= this.#limit) this.#limit++
  }
}
