import { join } from 'node:path'
import { problemsIn } from '../problems.js'
import type { FileCache } from './file-cache.js'
import { readJournal } from './journal.js'
import { readFlywayLayout, hasFlywayFiles, isFlywayName } from './layout-flyway.js'
import { findLeftovers, buildNumberedLayout } from './layout-numbered.js'
import { hasSubfolders, readSubfolderLayout } from './layout-subfolders.js'
import { hasUpFiles, buildUpDownLayout } from './layout-up-down.js'
import { isModule, isSql, listFiles, type Findings, type Layout, type ListedFile, type MigrationSource } from './listing.js'

export interface FoundLayout extends Layout {
  /** Files that a merge seems to have left behind, each with the name of the listed migration that has its number. */
  readonly leftovers?: ReadonlyMap<MigrationSource, string>
}

/** Told from the text, because importing a script that is no migration would run it. */
const EXPORTS_UP =
  /\bexport\s+(?:default\b|(?:async\s+)?(?:function|const|let|var)\s+up\b|\{[^}]*\b(?:up|default)\b)|\bexports\.(?:up|default)\b|\bmodule\.exports\b/

export const getJournalPath = (folder: string): string => join(folder, 'meta', '_journal.json')

/** The modules that are migrations. Where a TypeScript file has been compiled in place, that is the JavaScript. */
async function findModules (
  files: readonly ListedFile[], isNamedAsMigration: (file: ListedFile) => boolean, cache: FileCache, findings: Findings
): Promise<ListedFile[]> {
  const named = files.filter((file) => isModule(file) && isNamedAsMigration(file))
  const paths = new Set(named.map(({ path }) => path))
  const modules: ListedFile[] = []
  for (const file of named) {
    if (file.extension.endsWith('ts') && paths.has(file.path.replace(/ts$/, 'js'))) continue
    if (await cache.read(file.path, (_, text) => EXPORTS_UP.test(text))) modules.push(file)
    else findings.skip(file, 'a module is a migration only if it exports a function up, or a default one')
  }
  return modules
}

/** Recognises the layout by the names of the files. Section markers are found later, when the files are read. */
export async function findLayout (
  folder: string,
  otherFolders: readonly string[],
  cache: FileCache,
  findings: Findings
): Promise<FoundLayout> {
  const all = await listFiles(folder, otherFolders)
  const flat = all.filter(({ parents }) => parents.length === 0)
  const path = getJournalPath(folder)
  const entries = await readJournal(path).catch((error: unknown) => {
    findings.problems.push(...problemsIn(error))
    return undefined
  })
  const among = async (files: readonly ListedFile[], isNamed: (file: ListedFile) => boolean): Promise<ListedFile[]> =>
    [...files.filter(isSql), ...await findModules(files, isNamed, cache, findings)]
  const isNumbered = ({ parents, stem }: ListedFile): boolean => parents.length === 0 && /^\d/.test(stem)

  if (hasSubfolders(all)) {
    const isNamed = (file: ListedFile): boolean =>
      isNumbered(file) ||
      (file.parents.length === 1 &&
        file.stem === 'migration' &&
        !all.some((other) => isSql(other) && other.stem === 'migration' && other.parents[0] === file.parents[0]))
    return await readSubfolderLayout(await among(all, isNamed), all, findings)
  }
  if (entries === undefined && hasFlywayFiles(all)) {
    return await readFlywayLayout(await among(all, ({ stem }) => isFlywayName(stem)), all, findings)
  }
  for (const file of flat) {
    if (!isNumbered(file) || file.extension !== 'go' || file.stem.endsWith('_test')) continue
    findings.refuse(
      file.path,
      'is a migration in Go, which cannot be run here. Rewrite it as SQL, or as a JavaScript module'
    )
  }
  const files = await among(flat, isNumbered)
  const nested = all.filter(
    (file) =>
      isSql(file) &&
      file.parents.length > 0 &&
      (files.length === 0 || [file.stem, ...file.parents].some((name) => /^\d/.test(name)))
  )
  for (const file of new Map(nested.toReversed().map((each) => [each.parents[0], each])).values()) {
    findings.warn(
      file.path,
      'is not run, nor is anything else in its subfolder. ' +
        'If those are migrations, move them up or name that folder in the options'
    )
  }
  if (entries === undefined && hasUpFiles(files)) return buildUpDownLayout(files, findings)
  const journal = entries && { path, entries }
  const layout = buildNumberedLayout(files, journal, findings)
  return { ...layout, leftovers: findLeftovers(layout, journal) }
}
