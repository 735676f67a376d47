import { statSync, type Stats } from 'node:fs'
import { readText } from './text.js'

interface Entry {
  /** The file's inode, size and times. `undefined` if those cannot be trusted to show a change. */
  readonly fingerprint: string | undefined
  readonly text: string
  /** Returns the parsed file, or throws the error that parsing it threw. */
  readonly getResult: () => unknown
}

/** File systems round times, so a file that changed this recently can change again and keep the same times. */
const CLOCK_MARGIN_MS = 2500

/** Reads and parses a file once, and again only when its content has changed. */
export class FileCache {
  readonly #entries = new Map<string, Entry>()

  /** Results are cached by path alone, so always pass the same `parse` for a path. */
  async read<T> (path: string, parse: (path: string, text: string) => T): Promise<T> {
    const stats = readStats(path)
    const hasReliableTimes = stats !== undefined && Math.abs(Date.now() - stats.ctimeMs) > CLOCK_MARGIN_MS
    const fingerprint = hasReliableTimes ? [stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join() : undefined
    let entry = this.#entries.get(path)
    if (entry === undefined || fingerprint === undefined || entry.fingerprint !== fingerprint) {
      const text = await readText(path)
      // Look the entry up again, since another caller may have parsed the file meanwhile.
      const known = this.#entries.get(path)
      const getResult = known?.text === text ? known.getResult : captureOutcome(() => parse(path, text))
      entry = { fingerprint, text, getResult }
      this.#entries.set(path, entry)
    }
    return entry.getResult() as T
  }
}

/** Every signup does this for each file. Through the thread pool, that would take several times as long. */
function readStats (path: string): Stats | undefined {
  try {
    return statSync(path)
  } catch {
    return undefined
  }
}

/** Runs `work` once, and returns a function that repeats its result or its error. */
function captureOutcome (work: () => unknown): () => unknown {
  try {
    const value = work()
    return () => value
  } catch (error) {
    return () => { throw error }
  }
}
