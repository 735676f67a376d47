import { isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'

/** A context was not found, or its check failed. */
export class ContextError extends TenancyError {
  /** The name of the context. */
  readonly context: string

  constructor (context: string, reason: 'absent' | 'unknown' | 'forbidden', cause?: unknown) {
    const message = {
      absent: `The request names no ${context}`,
      unknown: `There is no such ${context}`,
      forbidden: `Access to this ${context} is denied`
    }[reason]
    super(reason === 'forbidden' ? 'CONTEXT_FORBIDDEN' : 'CONTEXT_NOT_FOUND', message, { cause })
    this.context = context
  }
}

/** The SQLSTATEs for text that is not a valid value of a column's type: bad syntax, out of range, and a NUL byte. */
const INVALID_VALUE_CODES = ['22P02', '22003', '22021']

/** Whether Postgres rejected a key as malformed, such as `abc` for a uuid column. Drizzle puts the error in `cause`. */
export function isInvalidKeyError (error: unknown): boolean {
  return [error, isObject(error) ? error.cause : undefined].some(
    (each) => isObject(each) && INVALID_VALUE_CODES.includes(String(each.code))
  )
}
