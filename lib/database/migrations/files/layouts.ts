// Works out which tool's layout a folder has, and hands its files to the layout-*.ts module for that tool.
import { join } from 'node:path'
import { extractProblems } from '../problems.js'
import type { FileCache } from './file-cache.js'
import type { Findings } from './findings.js'
import { readJournal } from './journal.js'
import { KEPT_JOURNAL, readConvertedLayout } from './layout-converted.js'
import { hasFlywayFiles, isFlywayName, readFlywayLayout } from './layout-flyway.js'
import { buildNumberedLayout, findLeftovers } from './layout-numbered.js'
import { hasSubfolders, readSubfolderLayout } from './layout-subfolders.js'
import { buildUpDownLayout, hasUpFiles } from './layout-up-down.js'
import {
  isModule,
  isSql,
  isTopLevel,
  listFiles,
  startsWithNumber,
  type Layout,
  type ListedFile,
  type MigrationSource
} from './listing.js'
import { exportsUp, exportsUpOrDefault, keepText } from './module-text.js'

export interface FoundLayout extends Layout {
  /** Files that a merge seems to have left behind, each with the name of the listed migration that has its number. */
  readonly leftovers?: ReadonlyMap<MigrationSource, string>
}

export const getJournalPath = (folder: string): string => join(folder, 'meta', '_journal.json')

const isNumbered = (file: ListedFile): boolean => isTopLevel(file) && startsWithNumber(file.stem)

/** Whether the file is named as in `NAME/migration.js`, and has no `migration.sql` beside it. */
function isSubfolderModule (file: ListedFile, allFiles: readonly ListedFile[]): boolean {
  if (file.parents.length !== 1 || file.stem !== 'migration') return false
  return !allFiles.some((other) => isSql(other) && other.stem === 'migration' && other.parents[0] === file.parents[0])
}

/**
 * Returns the SQL files, and the modules that are migrations. If a TypeScript file has been compiled in place, only the
 * JavaScript file counts.
 */
async function findCandidates (
  files: readonly ListedFile[],
  isNamedAsMigration: (file: ListedFile) => boolean,
  cache: FileCache,
  findings: Findings,
  hasClient: boolean
): Promise<ListedFile[]> {
  const named = files.filter((file) => isModule(file) && isNamedAsMigration(file))
  const paths = new Set(named.map(({ path }) => path))
  const modules: ListedFile[] = []
  for (const file of named) {
    if (file.extension.endsWith('ts') && paths.has(file.path.replace(/ts$/, 'js'))) continue
    const text = await cache.read(file.path, keepText)
    if (exportsUpOrDefault(text) || (hasClient && exportsUp(text))) modules.push(file)
    else findings.skip(file, 'a module is a migration only if it exports a function up, or a default one')
  }
  return [...files.filter(isSql), ...modules]
}

/** Kysely and Knex run a file whatever its name. */
async function findUnnumberedModules (files: readonly ListedFile[], cache: FileCache): Promise<Set<ListedFile>> {
  const found = new Set<ListedFile>()
  for (const file of files.filter((each) => isTopLevel(each) && isModule(each) && !isNumbered(each))) {
    if (exportsUp(await cache.read(file.path, keepText))) found.add(file)
  }
  return found
}

function refuseGoMigrations (files: readonly ListedFile[], findings: Findings): void {
  for (const file of files) {
    if (!isNumbered(file) || file.extension !== 'go' || file.stem.endsWith('_test')) continue
    findings.refuse(
      file.path,
      'is a migration in Go, which cannot be run here. Rewrite it as SQL, or as a JavaScript module'
    )
  }
}

/** For a layout that ignores subfolders: warns once about each subfolder that seems to hold migrations. */
function warnAboutSubfolders (allFiles: readonly ListedFile[], hasMigrations: boolean, findings: Findings): void {
  const looksLikeMigration = ({ stem, parents }: ListedFile): boolean =>
    !hasMigrations || [stem, ...parents].some(startsWithNumber)
  const ignored = allFiles.filter((file) => isSql(file) && !isTopLevel(file) && looksLikeMigration(file))
  const firstBySubfolder = new Map(ignored.toReversed().map((file) => [file.parents[0], file]))
  for (const file of firstBySubfolder.values()) {
    findings.warn(
      file.path,
      'is not run, nor is anything else in its subfolder. ' +
        'If those are migrations, move them up or name that folder in the options'
    )
  }
}

/** Recognises the layout by the names of the files. Section markers are found later, when the files are read. */
export async function findLayout (
  folder: string,
  otherFolders: readonly string[],
  cache: FileCache,
  findings: Findings,
  hasClient: boolean
): Promise<FoundLayout> {
  const allFiles = await listFiles(folder, otherFolders)
  const path = getJournalPath(folder)
  const entries = await readJournal(path).catch((error: unknown) => {
    findings.problems.push(...extractProblems(error))
    return undefined
  })

  if (hasSubfolders(allFiles)) {
    const isNamedAsMigration = (file: ListedFile): boolean => isNumbered(file) || isSubfolderModule(file, allFiles)
    const files = await findCandidates(allFiles, isNamedAsMigration, cache, findings, hasClient)
    const keptPath = join(folder, KEPT_JOURNAL)
    const kept = await readJournal(keptPath)
    if (kept === undefined) return await readSubfolderLayout(files, allFiles, findings)
    return await readConvertedLayout(files, allFiles, { path: keptPath, entries: kept }, findings)
  }
  if (entries === undefined && hasFlywayFiles(allFiles)) {
    const files = await findCandidates(allFiles, ({ stem }) => isFlywayName(stem), cache, findings, hasClient)
    return await readFlywayLayout(files, allFiles, findings)
  }
  refuseGoMigrations(allFiles, findings)
  const unnumbered = hasClient ? await findUnnumberedModules(allFiles, cache) : undefined
  const isNamedAsMigration = (file: ListedFile): boolean => isNumbered(file) || unnumbered?.has(file) === true
  const files = await findCandidates(allFiles.filter(isTopLevel), isNamedAsMigration, cache, findings, hasClient)
  warnAboutSubfolders(allFiles, files.length > 0, findings)
  if (entries === undefined && hasUpFiles(files)) return buildUpDownLayout(files, findings)
  const journal = entries && { path, entries }
  const layout = buildNumberedLayout(files, journal, findings)
  return { ...layout, leftovers: findLeftovers(layout, journal) }
}
