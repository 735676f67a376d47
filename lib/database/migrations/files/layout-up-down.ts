// The layout of golang-migrate: 1_name.up.sql and 1_name.down.sql, paired by their number.
import { indexUniquely, type Findings } from './findings.js'
import { compare, isModule, parseLeadingNumber, startsWithNumber, type Layout, type ListedFile } from './listing.js'

const isUp = (file: ListedFile): boolean => /^\d.*\.up$/is.test(file.stem) && !isModule(file)
const isDown = (file: ListedFile): boolean => /^\d.*\.down$/is.test(file.stem) && !isModule(file)

export const hasUpFiles = (files: readonly ListedFile[]): boolean => files.some(isUp)

export function buildUpDownLayout (files: readonly ListedFile[], findings: Findings): Layout {
  const getVersion = ({ stem }: ListedFile): string => String(parseLeadingNumber(stem))
  const ups = indexUniquely(files.filter((file) => isUp(file) || isModule(file)), getVersion, 'version', findings)
  const downs = indexUniquely(files.filter(isDown), getVersion, 'version', findings)
  for (const file of files) {
    if (isDown(file) && !ups.has(getVersion(file))) {
      findings.refuse(file.path, 'has no .up.sql file with its number. Restore that file, or remove this one')
    }
    if (isUp(file) || isDown(file) || isModule(file)) continue
    if (!startsWithNumber(file.stem)) {
      findings.skip(file, 'its name does not start with a number, as those of the .up.sql files do')
    } else {
      findings.refuse(
        file.path,
        'lies among .up.sql files, and is neither up nor down. End its name with .up.sql, or move it out'
      )
    }
  }
  const sources = [...ups].map(([version, up]) => ({ name: up.stem, up, down: downs.get(version) }))
  return {
    tool: 'golang-migrate',
    sources: sources.sort((a, b) => compare(parseLeadingNumber(a.name), parseLeadingNumber(b.name)))
  }
}
