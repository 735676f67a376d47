// Learns which statements only read and are quick, since only those may be pipelined. A frequent statement is timed
// now and then by Postgres itself, so that neither the network nor a busy event loop affects the result.
import type { ISql, PendingQuery, Row } from 'postgres'
import { isPlainRead } from './plain-read.js'
import { UNPREPARED, type DriverResult } from './queries.js'

const MAX_TEXTS = 2000
const MAX_TEXT_LENGTH = 8000
const QUICK_MS = 1
/** A longer time counts as this, so that a statement is quick again a few timings after one outlier. */
const MAX_COUNTED_MS = 3
/** How much the latest timing counts in the average. */
const WEIGHT = 0.25
/** One run in this many is timed: while the statement is not known to be quick, and while it is. */
const TIME_ONE_IN = { slow: 32, quick: 256 }
/** A result of more characters takes a noticeable time to cross a network. */
const MAX_RESULT_SIZE = 100_000

/** What Postgres reports about one run. */
export interface Timing {
  readonly ms: number
  /** A text that looks like a read can write, if a view or a policy calls a function. */
  readonly hasWritten: boolean
}

/** What is known about one SQL text, whichever tenants run it. */
export class ReadProfile {
  readonly #text: string
  /** Not worked out until the first timing is due, because most texts are never run that often. */
  #onlyReads: boolean | undefined
  #averageMs: number | undefined
  #runsUntilTiming = TIME_ONE_IN.slow

  constructor (text: string) {
    this.#text = text
  }

  get isQuick (): boolean {
    return this.#onlyReads === true && this.#averageMs !== undefined && this.#averageMs < QUICK_MS
  }

  /** Counts a run, and returns whether to time it. */
  countRun (): boolean {
    if (--this.#runsUntilTiming > 0) return false
    this.#runsUntilTiming = this.isQuick ? TIME_ONE_IN.quick : TIME_ONE_IN.slow
    return (this.#onlyReads ??= isPlainRead(this.#text))
  }

  record (timing: Timing, result: DriverResult): void {
    if (timing.hasWritten) this.markAsWriting()
    const ms = isLarge(result) ? MAX_COUNTED_MS : Math.min(timing.ms, MAX_COUNTED_MS)
    this.#averageMs = this.#averageMs === undefined ? ms : this.#averageMs + (ms - this.#averageMs) * WEIGHT
    if (!this.isQuick) this.#runsUntilTiming = TIME_ONE_IN.slow
  }

  /** The statement is not pipelined again until new timings show it to be quick. */
  markSlow (): void {
    this.#averageMs = QUICK_MS * 1.5
    this.#runsUntilTiming = TIME_ONE_IN.slow
  }

  markAsWriting (): void {
    this.#onlyReads = false
  }
}

export class ReadProfiles {
  readonly #byText = new Map<string, ReadProfile>()

  /** Returns `undefined` for a text that is too long to keep. */
  get (text: string): ReadProfile | undefined {
    if (text.length > MAX_TEXT_LENGTH) return undefined
    let profile = this.#byText.get(text)
    if (profile === undefined) {
      // The frequent texts are soon learnt again.
      if (this.#byText.size === MAX_TEXTS) this.#byText.clear()
      this.#byText.set(text, profile = new ReadProfile(text))
    }
    return profile
  }
}

/** Put this at the end of a batch, and pass its result to `parseTiming`. */
export function buildTimingQuery (sql: ISql): PendingQuery<Row[]> {
  const text = `select pg_catalog.date_part('epoch', pg_catalog.clock_timestamp() - pg_catalog.now()) as seconds,
    pg_catalog.pg_current_xact_id_if_assigned()::pg_catalog.text as xid`
  return sql.unsafe(text, [], UNPREPARED)
}

export function parseTiming (result: unknown): Timing {
  const [row] = result as DriverResult
  return { ms: Number(row?.seconds) * 1000, hasWritten: row?.xid !== null }
}

/** An estimate. JSON that the driver has parsed counts as one small value. */
export function isLarge (rows: DriverResult): boolean {
  let size = 0
  for (const row of rows) {
    for (const value of Array.isArray(row) ? row : Object.values(row)) {
      size += 8 + (typeof value === 'string' || value instanceof Uint8Array ? value.length : 0)
    }
    if (size > MAX_RESULT_SIZE) return true
  }
  return false
}
