import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { fileProblem, type MigrationProblem } from '../problems.js'
import type { Tool } from '../script.js'
import { badFile, getErrorCode } from './text.js'

export interface ListedFile {
  readonly path: string
  /** The folders between the folder of migrations and the file. */
  readonly parents: readonly string[]
  /** The file's name less its last extension. */
  readonly stem: string
  /** In lower case, with no dot. */
  readonly extension: string
}

/** A migration's files, found and not yet read. */
export interface MigrationSource {
  readonly name: string
  readonly up: ListedFile
  readonly down?: ListedFile
  readonly isRepeatable?: boolean
  /** False where a file beside it says that its statements commit one by one. */
  readonly isTransactional?: boolean
  /** Flyway would put values in place of `${name}` in it. */
  readonly hasPlaceholders?: boolean
}

/** What a folder's names say. Sources are in the order in which they apply. */
export interface Layout {
  readonly tool: Tool | undefined
  readonly sources: readonly MigrationSource[]
}

/** Collects what is wrong with a folder, so that all of it can be told at once. */
export class Findings {
  readonly problems: MigrationProblem[] = []
  readonly warnings: string[] = []
  readonly skipped = new Set<string>()

  /** `text` continues a sentence that starts with the path. */
  refuse (path: string, text: string, line?: number): void {
    this.problems.push(fileProblem(path, text, line))
  }

  skip ({ path, stem, extension }: ListedFile, reason: string): void {
    if (extension === 'sql') this.skipped.add(stem)
    this.warn(path, `is not run: ${reason}`)
  }

  warn (path: string, text: string): void {
    this.warnings.push(fileProblem(path, text).message)
  }
}

const MAX_DEPTH = 4
const NOT_SEARCHED = ['node_modules', 'meta']
const MODULE_EXTENSIONS = ['js', 'mjs', 'cjs', 'ts', 'mts', 'cts']

export const isSql = ({ extension }: ListedFile): boolean => extension === 'sql'
export const isModule = ({ extension, stem }: ListedFile): boolean =>
  MODULE_EXTENSIONS.includes(extension) && !/\.(?:d|test|spec)$/i.test(stem)

export function compare<T extends string | number | bigint> (a: T, b: T): number {
  return a < b ? -1 : Number(a > b)
}

/** The number that starts the name, or 0. */
export function parseLeadingNumber (name: string): bigint {
  return BigInt(/^\d*/.exec(name)?.[0] ?? '')
}

/** Every file in the folder and below it, sorted by name, less hidden ones and those in the folders `others`. */
export async function listFiles (
  folder: string,
  otherFolders: readonly string[],
  parents: readonly string[] = []
): Promise<ListedFile[]> {
  const entries = await readdir(folder, { withFileTypes: true }).catch((error: unknown) => {
    if (parents.length > 0 && getErrorCode(error) === 'EACCES' && !/^\d/.test(parents[0] ?? '')) return []
    throw badFile(
      folder,
      `cannot be read as a folder of migrations (${getErrorCode(error)}). Check the path, or create the folder`,
      error
    )
  })
  const visible = entries.filter(({ name }) => !name.startsWith('.')).sort((a, b) => compare(a.name, b.name))
  const listed = await Promise.all(visible.map(async (entry): Promise<ListedFile[]> => {
    const path = join(folder, entry.name)
    // Some file systems hand back accents decomposed, and the name is stored in the ledger.
    const name = entry.name.normalize()
    const [, stem = name, extension = ''] = /^(.+)\.([^.]+)$/s.exec(name) ?? []
    const file = { path, parents, stem, extension: extension.toLowerCase() }
    const isFolder = entry.isSymbolicLink()
      ? (await stat(path).catch(() => undefined))?.isDirectory()
      : entry.isDirectory()
    // A folder with the name of an SQL file is listed as one, and refused when it is read.
    if (isFolder !== true || isSql(file)) return [file]
    const isSearched = parents.length < MAX_DEPTH && !NOT_SEARCHED.includes(name) && !otherFolders.includes(path)
    return isSearched ? await listFiles(path, otherFolders, [...parents, name]) : []
  }))
  return listed.flat()
}

/** The first file for each key. A second is refused. */
export function indexUniquely (
  files: readonly ListedFile[], getKey: (file: ListedFile) => string, keyName: string, findings: Findings
): Map<string, ListedFile> {
  const unique = new Map<string, ListedFile>()
  for (const file of files) {
    const first = unique.get(getKey(file))
    if (first === undefined) unique.set(getKey(file), file)
    else findings.refuse(file.path, `names the same ${keyName} as ${first.path}. Rename or remove one of them`)
  }
  return unique
}
