import { isObject } from '../shared/checks.js'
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

/** A refusal of the command line's own. */
export class CliError extends Error {
  readonly code: Code

  constructor (code: Code, message: string, cause?: unknown) {
    super(message, cause === undefined ? undefined : { cause })
    this.code = code
  }
}

export const usage = (message: string): CliError => new CliError('USAGE', message)

export interface Failure {
  readonly code?: string
  readonly message: string
  /** Postgres's own. */
  readonly detail?: string
  readonly hint?: string
  /** Where the user's code threw. */
  readonly at?: string
  readonly cause?: Failure
}

const MAX_CAUSES = 5
const OWN_FOLDER = new URL('..', import.meta.url).pathname

/** By code and not by class, because the app may have loaded another copy of this package. */
export const codeOf = (error: unknown): string | undefined =>
  isObject(error) && typeof error.code === 'string' ? error.code : undefined

/** Takes chosen fields only: a driver's error can hold its whole configuration. */
export function failureOf (error: unknown, depth: number = 0): Failure {
  if (!isObject(error)) return { message: String(error) }
  const text = (value: unknown): string | undefined => typeof value === 'string' && value !== '' ? value : undefined
  const code = codeOf(error)
  const cause = error.cause ?? (Array.isArray(error.errors) ? error.errors[0] : undefined)
  return {
    code,
    // Drizzle ends its messages with the query's parameters.
    message: text(error.message)?.replace(/\nparams:.*/s, '') ?? code ?? 'An error with no message',
    detail: text(error.detail),
    hint: text(error.hint),
    at: code === undefined ? placeOf(text(error.stack) ?? '') : undefined,
    cause: cause == null || depth === MAX_CAUSES ? undefined : failureOf(cause, depth + 1)
  }
}

function placeOf (stack: string): string | undefined {
  const places = [...stack.matchAll(/^ {4}at (?:.*?\(|async )?(.+:\d+:\d+)\)?$/gm)].map((match) => match[1] ?? '')
  return places.find(
    (place) => !place.startsWith('node:') && !place.includes('node_modules') && !place.includes(OWN_FOLDER)
  )
}

export function describe ({ message, detail, hint, at, cause }: Failure): string {
  const notes = [detail, hint, at === undefined ? undefined : `at ${at}`].filter((note) => note !== undefined)
  return (
    message +
    (notes.length === 0 ? '' : ` (${notes.join('; ')})`) +
    (cause === undefined ? '' : `: ${describe(cause)}`)
  )
}

/**
 * A folder's problems get a line each. Any other line break is escaped when it is printed, since it may be a user's
 * text.
 */
export function linesOf (failure: Failure): string[] {
  const isList = (each: Failure | undefined): boolean =>
    each !== undefined && (each.code === 'FST_TENANCY_BAD_MIGRATION' || isList(each.cause))
  return isList(failure) ? describe(failure).split('\n') : [describe(failure)]
}

export function failed (thrown: unknown): Outcome {
  const error = failureOf(thrown)
  const code = thrown instanceof CliError && thrown.code === 'USAGE' ? EXIT.usage : EXIT.failed
  const [first, ...rest] = linesOf(error)
  return { code, json: { error }, lines: [`error: ${first}`, ...rest], isError: true }
}
