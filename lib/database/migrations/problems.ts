import { TenancyError } from '../../shared/errors.js'
import { printable } from '../../shared/text.js'

/** Something in a folder of migrations that keeps it from running. */
export interface MigrationProblem {
  /** The file or the folder at fault. */
  readonly path: string
  readonly line?: number
  /** Names the file, the line, the cause and the cure. */
  readonly message: string
}

/** `text` continues a sentence that starts with the path. */
export function fileProblem (path: string, text: string, line?: number): MigrationProblem {
  return { path, ...line !== undefined && { line }, message: printable(`${path} ${text}`) }
}

const problemsByError = new WeakMap<object, readonly MigrationProblem[]>()

/** Creates one error that lists all the problems, one per line. */
export function badMigrations (problems: readonly MigrationProblem[], cause?: unknown): TenancyError {
  const messages = [...new Set(problems.map(({ message }) => message))]
  const text =
    messages.length === 1
      ? messages.join()
      : `The migrations have ${messages.length} problems:\n- ${messages.join('\n- ')}`
  const error = new TenancyError('BAD_MIGRATION', text, { cause })
  problemsByError.set(error, problems)
  return error
}

/** Returns the problems of an error that `badMigrations` created. It rethrows any other error. */
export function extractProblems (error: unknown): readonly MigrationProblem[] {
  const problems = error instanceof Error ? problemsByError.get(error) : undefined
  if (problems === undefined) throw error
  return problems
}
