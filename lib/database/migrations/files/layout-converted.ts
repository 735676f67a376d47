// The layout of a drizzle-kit 0.x folder that `drizzle-kit up` has converted for 1.x. That command moves 0001_name.sql
// to TIME_name/migration.sql and deletes the journal, but ledgers know the migration as 0001_name. If the user has kept
// the journal, the converted migrations keep their names and their order.
import type { Findings } from './findings.js'
import type { JournalEntry } from './journal.js'
import { buildNumberedLayout, findLeftovers, type Journal } from './layout-numbered.js'
import { readSubfolderLayout } from './layout-subfolders.js'
import type { FoundLayout } from './layouts.js'
import { compare, isSql, isTopLevel, type ListedFile } from './listing.js'

/** The journal cannot stay in meta/, because drizzle-kit 1.x takes that for a folder that is not converted yet. */
export const KEPT_JOURNAL = '_journal.json'

function toFolderName ({ name, when }: JournalEntry): string {
  const time = new Date(Number(when)).toJSON()?.replace(/\D/g, '').slice(0, 14)
  return `${time}_${name.split('_').slice(1).join('_')}`
}

/** The file as it was listed before the conversion, though with its present path. */
function toOriginal (file: ListedFile, name: string): ListedFile[] {
  if (!isSql(file) || file.parents.length > 1 || !['migration', 'down'].includes(file.stem)) return []
  return [{ ...file, parents: [], stem: file.stem === 'down' ? `${name}.down` : name }]
}

/** `files` are the SQL files and the modules, and `allFiles` is the whole listing. */
export async function readConvertedLayout (
  files: readonly ListedFile[],
  allFiles: readonly ListedFile[],
  journal: Journal,
  findings: Findings
): Promise<FoundLayout> {
  const names = new Map(journal.entries.map((entry) => [toFolderName(entry), entry.name]))
  const findName = ({ parents }: ListedFile): string | undefined => names.get(parents[0] ?? '')
  const [firstNew] = files
    .filter((file) => isSql(file) && file.stem === 'migration' && findName(file) === undefined)
    .flatMap(({ parents }) => parents.slice(0, 1))
    .sort(compare)
  // The command leaves down files, modules and unlisted files where they are. One that was added since has a date.
  const isDatedLater = ({ stem }: ListedFile): boolean =>
    firstNew !== undefined && /^\d{8}/.test(stem) && compare(stem, firstNew) > 0
  const isOld = (file: ListedFile): boolean => isTopLevel(file) ? !isDatedLater(file) : findName(file) !== undefined
  const isNew = (file: ListedFile): boolean => !isOld(file)

  const oldFiles = files.filter(isOld).flatMap((file) => {
    const name = findName(file)
    return name === undefined ? [file] : toOriginal(file, name)
  })
  const old = buildNumberedLayout(oldFiles, journal, findings)
  const { sources } = await readSubfolderLayout(files.filter(isNew), allFiles.filter(isNew), findings)
  return { tool: 'drizzle', sources: [...old.sources, ...sources], leftovers: findLeftovers(old, journal) }
}
