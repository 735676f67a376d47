// The layout of Prisma and drizzle-kit 1.x: a subfolder for each migration, which holds migration.sql or up.sql.
import { dirname } from 'node:path'
import { quote } from '../../../shared/text.js'
import { indexUniquely, type Findings } from './findings.js'
import { compare, isModule, isSql, isTopLevel, startsWithNumber, type Layout, type ListedFile } from './listing.js'
import { readText } from './text.js'

/** Whether the file is exactly one folder deep, and has one of these names. */
const isInSubfolder = (file: ListedFile, ...stems: string[]): boolean =>
  file.parents.length === 1 && stems.includes(file.stem.toLowerCase())
const getMigrationName = ({ parents, stem }: ListedFile): string => parents[0] ?? stem

export function hasSubfolders (files: readonly ListedFile[]): boolean {
  const sqlFiles = files.filter(isSql)
  if (sqlFiles.some((file) => isInSubfolder(file, 'migration'))) return true
  const hasNumberedFiles = sqlFiles.some((file) => isTopLevel(file) && startsWithNumber(file.stem))
  return !hasNumberedFiles && sqlFiles.some((file) => isInSubfolder(file, 'up'))
}

/** `lock` is Prisma's migration_lock.toml, which names the kind of database that the SQL was generated for. */
async function checkProvider (lock: ListedFile, findings: Findings): Promise<void> {
  const provider = /^\s*provider\s*=\s*["']([^"']*)/m.exec(await readText(lock.path))?.[1] ?? 'postgresql'
  if (/^postgres(?:ql)?$/i.test(provider)) return
  findings.refuse(lock.path, `is for the provider ${quote(provider)}. Use a folder that was generated for postgresql`)
}

/** `files` are the SQL files and the modules, and `allFiles` is the whole listing. */
export async function readSubfolderLayout (
  files: readonly ListedFile[],
  allFiles: readonly ListedFile[],
  findings: Findings
): Promise<Layout> {
  const lock = allFiles.find((file) => isTopLevel(file) && file.stem === 'migration_lock')
  if (lock !== undefined) await checkProvider(lock, findings)
  const isUp = (file: ListedFile): boolean =>
    isInSubfolder(file, 'migration', 'up') || (isModule(file) && isTopLevel(file))
  const ups = indexUniquely(files.filter(isUp), getMigrationName, 'migration', findings)
  const downFiles = files.filter((file) => isSql(file) && isInSubfolder(file, 'down'))
  const downs = indexUniquely(downFiles, getMigrationName, 'migration', findings)
  for (const file of files) {
    const name = getMigrationName(file)
    if (isUp(file) || (ups.has(name) && downs.get(name) === file) || isModule(file)) continue
    if (!startsWithNumber(name) || (ups.has(name) && !isTopLevel(file))) {
      findings.skip(file, 'only migration.sql in a folder of its own is a migration here')
    } else if (!isTopLevel(file)) {
      findings.refuse(dirname(file.path), 'has no migration.sql. Give its SQL file that name, or move the folder out')
    } else {
      findings.refuse(
        file.path,
        `lies among migrations that each have a folder. Move it out, or to run it, to ${file.stem}/migration.sql`
      )
    }
  }
  // A subfolder that holds only a snapshot has lost its migration.
  const snapshots = allFiles.filter((file) => isInSubfolder(file, 'snapshot'))
  for (const file of snapshots) {
    if (!ups.has(getMigrationName(file))) {
      findings.refuse(dirname(file.path), 'has a snapshot and no migration.sql. Restore the file, or remove the folder')
    }
  }
  const sources = [...ups]
    .map(([name, up]) => ({ name, up, down: downs.get(name) }))
    .sort((a, b) => compare(a.name, b.name))
  return { tool: snapshots.length > 0 && lock === undefined ? 'drizzle' : 'prisma', sources }
}
