// A folder for each migration, with migration.sql in it: Prisma and drizzle-kit 1.x. up.sql serves too.
import { dirname } from 'node:path'
import { quote } from '../../../shared/text.js'
import { compare, isModule, isSql, indexUniquely, type Findings, type Layout, type ListedFile } from './listing.js'
import { readText } from './text.js'

const isInSubfolder = (file: ListedFile, ...stems: string[]): boolean =>
  file.parents.length === 1 && stems.includes(file.stem.toLowerCase())
const getMigrationName = ({ parents, stem }: ListedFile): string => parents[0] ?? stem

export function hasSubfolders (files: readonly ListedFile[]): boolean {
  const hasFlatFiles = files.some((file) => isSql(file) && file.parents.length === 0 && /^\d/.test(file.stem))
  return files.some((file) => isSql(file) && (isInSubfolder(file, 'migration') || (!hasFlatFiles && isInSubfolder(file, 'up'))))
}

async function checkProvider (lock: ListedFile, findings: Findings): Promise<void> {
  const provider = /^\s*provider\s*=\s*["']([^"']*)/m.exec(await readText(lock.path))?.[1] ?? 'postgresql'
  if (/^postgres(?:ql)?$/i.test(provider)) return
  findings.refuse(lock.path, `is for the provider ${quote(provider)}. Use a folder that was generated for postgresql`)
}

/** `files` are the SQL files and the modules, and `all` every file. */
export async function readSubfolderLayout (
  files: readonly ListedFile[],
  all: readonly ListedFile[],
  findings: Findings
): Promise<Layout> {
  const lock = all.find(({ parents, stem }) => parents.length === 0 && stem === 'migration_lock')
  if (lock !== undefined) await checkProvider(lock, findings)
  const isUp = (file: ListedFile): boolean =>
    isInSubfolder(file, 'migration', 'up') || (isModule(file) && file.parents.length === 0)
  const ups = indexUniquely(files.filter(isUp), getMigrationName, 'migration', findings)
  const downs = indexUniquely(files.filter((file) => isSql(file) && isInSubfolder(file, 'down')), getMigrationName, 'migration', findings)
  for (const file of files) {
    const name = getMigrationName(file)
    if (isUp(file) || (ups.has(name) && downs.get(name) === file) || isModule(file)) continue
    if (!/^\d/.test(name) || (ups.has(name) && file.parents.length > 0)) {
      findings.skip(file, 'only migration.sql in a folder of its own is a migration here')
    } else if (file.parents.length > 0) {
      findings.refuse(dirname(file.path), 'has no migration.sql. Give its SQL file that name, or move the folder out')
    } else {
      findings.refuse(
        file.path,
        `lies among migrations that each have a folder. Move it out, or to run it, to ${file.stem}/migration.sql`
      )
    }
  }
  // Git keeps no empty folder, so one that holds only a snapshot has lost its migration.
  for (const file of all) {
    if (isInSubfolder(file, 'snapshot') && !ups.has(getMigrationName(file))) {
      findings.refuse(dirname(file.path), 'has a snapshot and no migration.sql. Restore the file, or remove the folder')
    }
  }
  const sources = [...ups]
    .map(([name, up]) => ({ name, up, down: downs.get(name) }))
    .sort((a, b) => compare(a.name, b.name))
  return { tool: all.some((file) => isInSubfolder(file, 'snapshot')) && lock === undefined ? 'drizzle' : 'prisma', sources }
}
