// Lists the files in a folder of migrations, and has the types and tests of names that all layouts share.
import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import type { Tool } from '../script.js'
import { badFile, getErrorCode } from './text.js'

export interface ListedFile {
  readonly path: string
  /** The folders between the folder of migrations and the file. */
  readonly parents: readonly string[]
  /** The file's name without its last extension. */
  readonly stem: string
  /** In lower case, with no dot. */
  readonly extension: string
}

/** The files of one migration, before they are read. */
export interface MigrationSource {
  readonly name: string
  readonly up: ListedFile
  readonly down?: ListedFile
  readonly isRepeatable?: boolean
  /** False if Flyway's `.conf` file says that the migration's statements commit one by one. */
  readonly isTransactional?: boolean
  /** Whether Flyway would substitute values for `${name}` in the migration's text. */
  readonly hasPlaceholders?: boolean
}

/** The migrations that a folder's file names describe, in the order in which they apply. */
export interface Layout {
  readonly tool: Tool | undefined
  readonly sources: readonly MigrationSource[]
}

const MAX_DEPTH = 4
const NOT_SEARCHED = ['node_modules', 'meta']
const MODULE_EXTENSIONS = ['js', 'mjs', 'cjs', 'ts', 'mts', 'cts']

export const isTopLevel = ({ parents }: ListedFile): boolean => parents.length === 0
export const isSql = ({ extension }: ListedFile): boolean => extension === 'sql'
export const isModule = ({ extension, stem }: ListedFile): boolean =>
  MODULE_EXTENSIONS.includes(extension) && !/\.(?:d|test|spec)$/i.test(stem)

export function compare<T extends string | number | bigint> (a: T, b: T): number {
  return a < b ? -1 : Number(a > b)
}

export const startsWithNumber = (name: string): boolean => /^\d/.test(name)

/** The number that starts the name, or 0. */
export function parseLeadingNumber (name: string): bigint {
  return BigInt(/^\d*/.exec(name)?.[0] ?? '')
}

/** Lists the files in the folder and below it, sorted by name. Leaves out hidden files and `otherFolders`. */
export async function listFiles (
  folder: string,
  otherFolders: readonly string[],
  parents: readonly string[] = []
): Promise<ListedFile[]> {
  const entries = await readdir(folder, { withFileTypes: true }).catch((error: unknown) => {
    // An unreadable subfolder is ignored, unless its name suggests that it holds a migration.
    const mayHoldMigration = parents.length === 0 || startsWithNumber(parents[0] ?? '')
    if (getErrorCode(error) === 'EACCES' && !mayHoldMigration) return []
    throw badFile(
      folder,
      `cannot be read as a folder of migrations (${getErrorCode(error)}). Check the path, or create the folder`,
      error
    )
  })
  const visible = entries.filter(({ name }) => !name.startsWith('.')).sort((a, b) => compare(a.name, b.name))
  const listed = await Promise.all(visible.map(async (entry): Promise<ListedFile[]> => {
    const path = join(folder, entry.name)
    // Some file systems return accents decomposed. The ledger stores the name, so it must be the same everywhere.
    const name = entry.name.normalize()
    const [, stem = name, extension = ''] = /^(.+)\.([^.]+)$/s.exec(name) ?? []
    const file = { path, parents, stem, extension: extension.toLowerCase() }
    const isFolder = entry.isSymbolicLink()
      ? (await stat(path).catch(() => undefined))?.isDirectory()
      : entry.isDirectory()
    // A folder with the name of an SQL file is listed as a file, so that it is refused when it is read.
    if (isFolder !== true || isSql(file)) return [file]
    const isSearched = parents.length < MAX_DEPTH && !NOT_SEARCHED.includes(name) && !otherFolders.includes(path)
    return isSearched ? await listFiles(path, otherFolders, [...parents, name]) : []
  }))
  return listed.flat()
}
