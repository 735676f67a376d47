// The command line's exit codes and errors, and how any thrown value is turned into output.
import { isObject } from '../shared/checks.js'
import { maskKnownSecrets } from './secrets/data.js'
import { maskText } from './secrets/text.js'
import type { Outcome } from './types.js'

export const EXIT = { ok: 0, failed: 1, usage: 2, SIGINT: 130, SIGTERM: 143 } as const

type Code =
  | 'USAGE'
  | 'BAD_APP'
  | 'BAD_SCRIPT'
  | 'PLUGIN_MISSING'
  | 'UNKNOWN_TENANT'
  | 'AMBIGUOUS_TENANT'
  | 'REFUSED'
  | 'CANCELLED'
  | 'INTERRUPTED'
  | 'APP_EXITED'

/** An error that the command line itself raises, as opposed to one from the app or the plugins. */
export class CliError extends Error {
  readonly code: Code

  constructor (code: Code, message: string, cause?: unknown) {
    super(message, cause === undefined ? undefined : { cause })
    this.code = code
  }
}

export const usageError = (message: string): CliError => new CliError('USAGE', message)

/** The parts of an error that are safe to print, as they appear in `--json` output. */
export interface Failure {
  readonly code?: string
  readonly message: string
  /** `detail` and `hint` come from Postgres errors. */
  readonly detail?: string
  readonly hint?: string
  /** Where the user's code threw. */
  readonly at?: string
  readonly cause?: Failure
}

const MAX_CAUSES = 5
const OWN_FOLDER = new URL('..', import.meta.url).pathname

/** Errors are recognised by code and not by class, because the app may have loaded another copy of this package. */
export const getErrorCode = (error: unknown): string | undefined =>
  isObject(error) && typeof error.code === 'string' ? error.code : undefined

/** Copies only known fields, because a driver's error can hold its whole configuration, passwords included. */
export function toFailure (error: unknown, depth: number = 0): Failure {
  if (!isObject(error)) return { message: maskText(String(error)) }
  const toText = (value: unknown): string | undefined =>
    typeof value === 'string' && value !== '' ? maskText(value) : undefined
  const code = getErrorCode(error)
  const cause = error.cause ?? (Array.isArray(error.errors) ? error.errors[0] : undefined)
  return {
    code,
    // Drizzle ends its messages with the query's parameters.
    message: toText(error.message)?.replace(/\nparams:.*/s, '') ?? code ?? 'An error with no message',
    detail: toText(error.detail),
    hint: toText(error.hint),
    at: code === undefined ? findUserFrame(toText(error.stack) ?? '') : undefined,
    cause: cause == null || depth === MAX_CAUSES ? undefined : toFailure(cause, depth + 1)
  }
}

/** Finds the first frame that is in the user's code, and not in Node, a dependency or this package. */
function findUserFrame (stack: string): string | undefined {
  const frames = [...stack.matchAll(/^ {4}at (?:.*?\(|async )?(.+:\d+:\d+)\)?$/gm)].map((match) => match[1] ?? '')
  return frames.find(
    (frame) => !frame.startsWith('node:') && !frame.includes('node_modules') && !frame.includes(OWN_FOLDER)
  )
}

export function formatFailure ({ message, detail, hint, at, cause }: Failure): string {
  const notes = [detail, hint, at === undefined ? undefined : `at ${at}`].filter((note) => note !== undefined)
  return (
    message +
    (notes.length === 0 ? '' : ` (${notes.join('; ')})`) +
    (cause === undefined ? '' : `: ${formatFailure(cause)}`)
  )
}

/**
 * Splits a BAD_MIGRATION error, which lists a migration folder's problems, into lines. Any other error stays one line,
 * whose line breaks are escaped when it is printed, since it may contain text from an end user.
 */
export function formatFailureLines (failure: Failure): string[] {
  const isList = (each: Failure | undefined): boolean =>
    each !== undefined && (each.code === 'FST_TENANCY_BAD_MIGRATION' || isList(each.cause))
  return isList(failure) ? formatFailure(failure).split('\n') : [formatFailure(failure)]
}

/** `data` is the tenant's data that the command was given, if any. Its secrets are masked in the error. */
export function toErrorOutcome (thrown: unknown, data?: unknown): Outcome {
  const error = maskKnownSecrets(toFailure(thrown), data)
  const code = thrown instanceof CliError && thrown.code === 'USAGE' ? EXIT.usage : EXIT.failed
  const [first, ...rest] = formatFailureLines(error)
  return { code, json: { error }, lines: [`error: ${first}`, ...rest], isError: true }
}
