import { isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'

/** A context was not found, or its check failed. */
export class ContextError extends TenancyError {
  /** Its name. */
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

/** What Postgres says of text that is no value of a column's type: bad syntax, out of range, and a NUL. */
const UNFIT = ['22P02', '22003', '22021']

export function isUnfitKey (error: unknown): boolean {
  return [error, isObject(error) ? error.cause : undefined].some(
    (each) => isObject(each) && UNFIT.includes(String(each.code))
  )
}
