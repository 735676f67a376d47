import { fileProblem, type MigrationProblem } from '../problems.js'
import type { ListedFile } from './listing.js'

/** Collects what is wrong with a folder, so that everything can be reported at once. */
export class Findings {
  readonly problems: MigrationProblem[] = []
  readonly warnings: string[] = []
  /** The names of the SQL files that are not run. */
  readonly skipped = new Set<string>()

  /** Records a problem that keeps the folder from running. `text` continues a sentence that starts with the path. */
  refuse (path: string, text: string, line?: number): void {
    this.problems.push(fileProblem(path, text, line))
  }

  /** Warns that a file is not run. */
  skip ({ path, stem, extension }: ListedFile, reason: string): void {
    if (extension === 'sql') this.skipped.add(stem)
    this.warn(path, `is not run: ${reason}`)
  }

  warn (path: string, text: string): void {
    this.warnings.push(fileProblem(path, text).message)
  }
}

/** Maps each key to the first file that has it, and refuses any later file with the same key. */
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
