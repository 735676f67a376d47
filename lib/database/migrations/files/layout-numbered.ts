// One file for each migration, with an optional NAME.down.sql: drizzle-kit 0.x, and plain numbered files.
import { quote } from '../../../shared/text.js'
import type { JournalEntry } from './journal.js'
import {
  compare,
  isModule,
  parseLeadingNumber,
  indexUniquely,
  type Findings,
  type Layout,
  type ListedFile,
  type MigrationSource
} from './listing.js'

export interface Journal {
  readonly path: string
  readonly entries: readonly JournalEntry[]
}

const DOWN = /\.down$/i
/** The names that other tools give to a file that undoes a migration, with the name of the file that it undoes. */
const OTHER_TOOLS_DOWN: ReadonlyArray<readonly [RegExp, readonly string[]]> = [
  [/^(.+)([_-])down$/i, ['$1$2up']],
  [/^(.+)\.(?:undo|rollback)(\..+)?$/i, ['$1', '$1.do$2']]
]

function isOtherToolsDown (name: string, ups: ReadonlyMap<string, ListedFile>): boolean {
  return OTHER_TOOLS_DOWN.some(
    ([pattern, upNames]) => pattern.test(name) && upNames.some((up) => ups.has(name.replace(pattern, up)))
  )
}

/** Listed files keep the journal's order. Any other goes before the first listed one that has a higher number. */
function mergeByNumber (listed: readonly string[], unlisted: readonly string[]): string[] {
  const waiting = unlisted.toSorted((a, b) => compare(parseLeadingNumber(a), parseLeadingNumber(b)) || compare(a, b))
  const names: string[] = []
  for (const name of listed) {
    while (waiting[0] !== undefined && parseLeadingNumber(waiting[0]) < parseLeadingNumber(name)) {
      names.push(...waiting.splice(0, 1))
    }
    names.push(name)
  }
  return [...names, ...waiting]
}

/** The journal's timestamps play no part: a merged branch brings old ones. */
export function buildNumberedLayout (
  files: readonly ListedFile[],
  journal: Journal | undefined,
  findings: Findings
): Layout {
  const isDown = (file: ListedFile): boolean => DOWN.test(file.stem) && !isModule(file)
  const ups = indexUniquely(files.filter((file) => !isDown(file)), ({ stem }) => stem, 'migration', findings)
  const downs = indexUniquely(files.filter(isDown), ({ stem }) => stem.replace(DOWN, ''), 'migration', findings)
  for (const [name, { path }] of downs) {
    if (!ups.has(name)) findings.refuse(path, `has no ${name}.sql to undo. Rename it after its migration, or remove it`)
  }
  const listed = new Set(journal?.entries.map(({ name }) => name))
  for (const name of listed) {
    if (journal === undefined || ups.has(name)) continue
    findings.refuse(
      journal.path,
      `lists ${quote(name)}, which has no .sql file. Restore the file, or remove the entry if it was never applied`
    )
  }
  for (const file of listed.size > 0 && [...listed].every((name) => /^\d/.test(name)) ? ups.values() : []) {
    if (/^\d/.test(file.stem)) continue
    findings.skip(file, 'meta/_journal.json omits it, and its name has no number to give it a place')
    ups.delete(file.stem)
  }
  const isNumbered = [...ups.keys()].every((name) => /^\d/.test(name))
  const unlisted = [...ups.values()].filter(({ stem }) => !listed.has(stem))
  for (const { path, stem } of unlisted) {
    if (journal !== undefined && !isNumbered) {
      findings.refuse(
        path,
        'has no place in the order. List it in meta/_journal.json, or start the name of every migration with a number'
      )
    } else if (isOtherToolsDown(stem, ups)) {
      findings.refuse(
        path,
        'looks as if it undoes a migration, and would run as one. ' +
          'Name it as that migration is, with .down.sql at the end'
      )
    }
  }
  const others = unlisted.map(({ stem }) => stem)
  const names = isNumbered ? mergeByNumber([...listed], others) : [...listed, ...others.sort(compare)]
  const sources = names.flatMap((name): MigrationSource[] => {
    const up = ups.get(name)
    return up === undefined ? [] : [{ name, up, down: downs.get(name) }]
  })
  return { tool: journal === undefined ? undefined : 'drizzle', sources }
}

/** The SQL files that the journal omits and that share a number with one that it lists, each with the listed name. */
export function findLeftovers ({ sources }: Layout, journal: Journal | undefined): Map<MigrationSource, string> {
  const listed = new Set(journal?.entries.map(({ name }) => name))
  const byNumber = new Map(
    [...listed].filter((name) => /^\d/.test(name)).map((name) => [parseLeadingNumber(name), name])
  )
  return new Map(sources.flatMap((source) => {
    const twin =
      listed.has(source.name) || isModule(source.up) ? undefined : byNumber.get(parseLeadingNumber(source.name))
    return twin === undefined || !/^\d/.test(source.name) ? [] : [[source, twin]]
  }))
}
