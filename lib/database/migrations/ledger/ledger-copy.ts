import type { Migration } from '../script.js'
import { isContinuation, type Ledger, type LedgerEntry } from './ledger.js'

/** A change to the ledger: its SQL, and the function that updates the copy once that SQL has committed. */
export interface LedgerChange {
  readonly sql: string
  readonly commit: () => void
}

/** The prefix of a mark which says that a statement has started, and may or may not have finished. */
export const BEGUN = 'begun '

/** Further marks go in continuation rows. Rewriting one growing array for each statement would take quadratic time. */
const MARKS_IN_MAIN_ROW = 128

/**
 * A migrator's in-memory copy of one ledger. The whole ledger is read once. After that, each part of a migration
 * compares only the rows that it depends on, which keeps the time linear in the number of migrations.
 */
export class LedgerCopy {
  readonly #ledger: Ledger
  readonly #rows: Map<string, LedgerEntry>
  /** How many continuation rows each migration has. */
  readonly #continuations = new Map<string, number>()

  constructor (ledger: Ledger, rows: readonly LedgerEntry[]) {
    this.#ledger = ledger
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

  getMarks (name: string): Set<string> {
    return new Set([name, ...this.#listContinuationNames(name)].flatMap((each) => this.#rows.get(each)?.steps ?? []))
  }

  /** The rows that another runner would have written if it had made progress with this migration. */
  listNamesToCompare (name: string): string[] {
    return [name, `${name}/${(this.#continuations.get(name) ?? 0) + 1}`]
  }

  /** Whether the rows with these names are the same in this copy as in `found`, which has just been read. */
  matches (names: readonly string[], found: readonly LedgerEntry[]): boolean {
    const toText = (row: LedgerEntry | undefined): string =>
      JSON.stringify(row && [row.checksum, row.isApplied, row.steps])
    return names.every((name) => toText(this.#rows.get(name)) === toText(found.find((row) => row.name === name)))
  }

  /** Records statements as done. `removed` is a mark to remove from the migration's main row. */
  addMarks (migration: Migration, marks: readonly string[], removed?: string): LedgerChange {
    const { name, checksum } = migration
    const kept = (this.#rows.get(name)?.steps ?? []).filter((mark) => mark !== removed)
    // A `begun` mark is removed later, so it stays in the main row.
    if (kept.length + marks.length <= MARKS_IN_MAIN_ROW || marks[0]?.startsWith(BEGUN) === true) {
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

  /** `steps` is for the names that a schema module has created. */
  markApplied ({ name, checksum }: Migration, steps: readonly string[] = []): LedgerChange {
    const continuations = this.#delete(name, this.#listContinuationNames(name))
    const { sql, commit } = this.#write([{ name, checksum, isApplied: true, steps }])
    return {
      sql: [continuations.sql, sql].filter(Boolean).join(';\n'),
      commit: () => { continuations.commit(); commit() }
    }
  }

  remove (name: string): LedgerChange {
    return this.#delete(name, [name, ...this.#listContinuationNames(name)])
  }

  #listContinuationNames (name: string): string[] {
    return Array.from({ length: this.#continuations.get(name) ?? 0 }, (_, index) => `${name}/${index + 1}`)
  }

  #write (rows: readonly LedgerEntry[]): LedgerChange {
    return {
      sql: rows.map((row) => this.#ledger.buildUpsertSql(row, row)).join(';\n'),
      commit: () => { for (const row of rows) this.#rows.set(row.name, row) }
    }
  }

  #delete (main: string, names: readonly string[]): LedgerChange {
    return {
      sql: names.length === 0 ? '' : this.#ledger.buildDeleteSql(names),
      commit: () => {
        for (const name of names) this.#rows.delete(name)
        this.#continuations.delete(main)
      }
    }
  }
}
