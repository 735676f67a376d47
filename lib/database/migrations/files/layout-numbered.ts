// The layout of drizzle-kit 0.x and of plain numbered files: one file for each migration, with an optional
// NAME.down.sql beside it.
import { quote } from '../../../shared/text.js'
import { indexUniquely, type Findings } from './findings.js'
import type { JournalEntry } from './journal.js'
import {
  compare,
  isModule,
  parseLeadingNumber,
  startsWithNumber,
  type Layout,
  type ListedFile,
  type MigrationSource
} from './listing.js'

export interface Journal {
  readonly path: string
  readonly entries: readonly JournalEntry[]
}

const DOWN = /\.down$/i
/** Other tools' names for a down file. Each pattern has the replacements that give the name of its up file. */
const OTHER_TOOLS_DOWN: ReadonlyArray<readonly [RegExp, readonly string[]]> = [
  [/^(.+)([_-])down$/i, ['$1$2up']],
  [/^(.+)\.(?:undo|rollback)(\..+)?$/i, ['$1', '$1.do$2']]
]

function isOtherToolsDown (name: string, ups: ReadonlyMap<string, ListedFile>): boolean {
  return OTHER_TOOLS_DOWN.some(
    ([pattern, upNames]) => pattern.test(name) && upNames.some((up) => ups.has(name.replace(pattern, up)))
  )
}

/** Listed names keep the journal's order. An unlisted name goes before the first listed one with a higher number. */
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

/** Orders the files by the journal and their numbers. The journal's timestamps are ignored: merges bring old ones. */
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
  if (listed.size > 0 && [...listed].every(startsWithNumber)) {
    for (const file of ups.values()) {
      if (startsWithNumber(file.stem)) continue
      findings.skip(file, 'meta/_journal.json omits it, and its name has no number to give it a place')
      ups.delete(file.stem)
    }
  }
  const isNumbered = [...ups.keys()].every(startsWithNumber)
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
  const unlistedNames = unlisted.map(({ stem }) => stem)
  const names = isNumbered ? mergeByNumber([...listed], unlistedNames) : [...listed, ...unlistedNames.sort(compare)]
  const sources = names.flatMap((name): MigrationSource[] => {
    const up = ups.get(name)
    return up === undefined ? [] : [{ name, up, down: downs.get(name) }]
  })
  return { tool: journal === undefined ? undefined : 'drizzle', sources }
}

/**
 * Finds the SQL files that a merge seems to have left behind: the journal omits them, and lists another migration with
 * the same number. Maps each to the name of that listed migration.
 */
export function findLeftovers ({ sources }: Layout, journal: Journal | undefined): Map<MigrationSource, string> {
  const listed = new Set(journal?.entries.map(({ name }) => name))
  const listedByNumber = new Map([...listed].filter(startsWithNumber).map((name) => [parseLeadingNumber(name), name]))
  const leftovers = new Map<MigrationSource, string>()
  for (const source of sources) {
    if (listed.has(source.name) || isModule(source.up) || !startsWithNumber(source.name)) continue
    const listedName = listedByNumber.get(parseLeadingNumber(source.name))
    if (listedName !== undefined) leftovers.set(source, listedName)
  }
  return leftovers
}
