import { PostgresError } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { LOCK_NOT_AVAILABLE } from '../sql/error-codes.js'

/** For a transfer that cannot work until something is changed. The message ends with what to change. */
export function refused (message: string, cause?: unknown): TenancyError {
  return new TenancyError('TRANSFER_REFUSED', message, { cause })
}

export function failed (message: string, cause?: unknown): TenancyError {
  return new TenancyError('TRANSFER_FAILED', message, { cause })
}

export function busy (message: string, cause?: unknown): TenancyError {
  return new TenancyError('DATABASE_BUSY', message, { cause, retryAfter: 1 })
}

export const hasSqlState = (error: unknown, ...codes: string[]): error is PostgresError =>
  error instanceof PostgresError && codes.includes(error.code)

/** Gives an error of Postgres a code. Its own message stays in the cause, because it may hold a row's values. */
export function toTransferError (error: unknown): unknown {
  if (!(error instanceof PostgresError)) return error
  if (error.code === LOCK_NOT_AVAILABLE) return busy("The tenant's tables were too busy to lock. Try again", error)
  const table = error.table_name === undefined ? '' : ` at the table ${quote(error.table_name)}`
  return failed(`Postgres refused a step of the transfer${table}. The cause says why`, error)
}
