import { stat } from 'node:fs/promises'
import { readText } from './text.js'

interface Entry {
  readonly fingerprint: string | undefined
  readonly text: string
  /** Returns what was made of the text, or throws what making it threw. */
  readonly getResult: () => unknown
}

/** File systems round times, so a file that changed this lately can change again and keep its times. */
const CLOCK_MARGIN_MS = 2500

/** Reads and parses a file once, and again only when its content has changed. */
export class FileCache {
  readonly #entries = new Map<string, Entry>()

  /** A path must always be given with the same `parse`. */
  async read<T> (path: string, parse: (path: string, text: string) => T): Promise<T> {
    const stats = await stat(path).catch(() => undefined)
    const hasReliableTimes = stats !== undefined && Math.abs(Date.now() - stats.ctimeMs) > CLOCK_MARGIN_MS
    const fingerprint = hasReliableTimes ? [stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join() : undefined
    let entry = this.#entries.get(path)
    if (entry === undefined || fingerprint === undefined || entry.fingerprint !== fingerprint) {
      const text = await readText(path)
      // Looked up again, since another caller may have parsed the file meanwhile.
      const known = this.#entries.get(path)
      entry = known?.text === text ? { ...known, fingerprint } : { fingerprint, text, getResult: captureOutcome(() => parse(path, text)) }
      this.#entries.set(path, entry)
    }
    return entry.getResult() as T
  }
}

function captureOutcome (work: () => unknown): () => unknown {
  try {
    const value = work()
    return () => value
  } catch (error) {
    return () => { throw error }
  }
}
