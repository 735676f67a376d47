import { isContinuation, type LedgerEntry, type Target } from './ledger.js'
import type { Migration } from '../script.js'

/** A change to the ledger: its SQL, and what to call once that is committed. */
export interface LedgerChange {
  readonly sql: string
  readonly commit: () => void
}

/** Rewriting one ever longer array for each statement would take quadratic time. */
const MARKS_IN_MAIN_ROW = 128

/**
 * A runner's copy of one ledger. It is read once, and after that only the rows that the next turn depends on are
 * compared.
 */
export class LedgerCopy {
  readonly #target: Target
  readonly #rows: Map<string, LedgerEntry>
  /** How many continuation rows each migration has. */
  readonly #continuations = new Map<string, number>()

  constructor (target: Target, rows: readonly LedgerEntry[]) {
    this.#target = target
    this.#rows = new Map(rows.map((row) => [row.name, row]))
    for (const { name } of rows.filter(isContinuation)) {
      const main = name.slice(0, name.indexOf('/'))
      this.#continuations.set(main, (this.#continuations.get(main) ?? 0) + 1)
    }
  }

  get entries (): LedgerEntry[] {
    return [...this.#rows.values()].filter((row) => !isContinuation(row))
  }

  get (name: string): LedgerEntry | undefined {
    return this.#rows.get(name)
  }

  marksOf (name: string): Set<string> {
    return new Set([name, ...this.#continuationNames(name)].flatMap((each) => this.#rows.get(each)?.steps ?? []))
  }

  /** The rows that another runner would have written if it had moved on with this migration. */
  namesToCompare (name: string): string[] {
    return [name, `${name}/${(this.#continuations.get(name) ?? 0) + 1}`]
  }

  /** Whether `found`, which was selected by these names, is what this copy holds. */
  matches (names: readonly string[], found: readonly LedgerEntry[]): boolean {
    const textOf = (row: LedgerEntry | undefined): string =>
      JSON.stringify(row && [row.checksum, row.isApplied, row.steps])
    return names.every((name) => textOf(this.#rows.get(name)) === textOf(found.find((row) => row.name === name)))
  }

  /** Notes statements as done. `removed` is a mark in the main row that no longer holds. */
  addMarks (migration: Migration, marks: readonly string[], removed?: string): LedgerChange {
    const { name, checksum } = migration
    const kept = (this.#rows.get(name)?.steps ?? []).filter((mark) => mark !== removed)
    // A `begun` mark is removed later, so it stays in the main row.
    if (kept.length + marks.length <= MARKS_IN_MAIN_ROW || marks[0]?.startsWith('begun ') === true) {
      return this.#write([{ name, checksum, isApplied: false, steps: [...kept, ...marks] }])
    }
    const count = (this.#continuations.get(name) ?? 0) + 1
    const main = this.#rows.get(name)
    const isMainCurrent = main?.isApplied === false && main.steps.length === kept.length
    const { sql, commit } = this.#write([
      ...isMainCurrent ? [] : [{ name, checksum, isApplied: false, steps: kept }],
      { name: `${name}/${count}`, checksum, isApplied: false, steps: marks }
    ])
    return { sql, commit: () => { commit(); this.#continuations.set(name, count) } }
  }

  markApplied ({ name, checksum }: Migration): LedgerChange {
    const continuations = this.#forget(name, this.#continuationNames(name))
    const { sql, commit } = this.#write([{ name, checksum, isApplied: true, steps: [] }])
    return {
      sql: [continuations.sql, sql].filter(Boolean).join(';\n'),
      commit: () => { continuations.commit(); commit() }
    }
  }

  remove (name: string): LedgerChange {
    return this.#forget(name, [name, ...this.#continuationNames(name)])
  }

  #continuationNames (name: string): string[] {
    return Array.from({ length: this.#continuations.get(name) ?? 0 }, (_, index) => `${name}/${index + 1}`)
  }

  #write (rows: readonly LedgerEntry[]): LedgerChange {
    return {
      sql: rows.map((row) => this.#target.recordSql(row, row.isApplied ? undefined : row.steps)).join(';\n'),
      commit: () => { for (const row of rows) this.#rows.set(row.name, row) }
    }
  }

  #forget (main: string, names: readonly string[]): LedgerChange {
    return {
      sql: names.length === 0 ? '' : this.#target.forgetSql(names),
      commit: () => {
        for (const name of names) this.#rows.delete(name)
        this.#continuations.delete(main)
      }
    }
  }
}
