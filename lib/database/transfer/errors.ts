import { PostgresError } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { FOREIGN_KEY_VIOLATION, LOCK_NOT_AVAILABLE } from '../sql/error-codes.js'

const CHECK_VIOLATION = '23514'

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

/** Explains an error of Postgres, if rows that were valid at their source break a constraint that is NOT VALID. */
export function explainViolation (error: unknown, unvalidated: ReadonlyArray<{ readonly name: string }>): unknown {
  if (!(error instanceof PostgresError) || !unvalidated.some(({ name }) => name === error.constraint_name)) return error
  return refused(
    `Rows of ${quote(error.table_name)} break its constraint ${quote(error.constraint_name)}, which is NOT VALID. ` +
      'Correct them at the source, or drop the constraint at the target until the rows are in',
    error
  )
}

/** Gives an error of Postgres a code. Its own message stays in the cause, because it may hold a row's values. */
export function toTransferError (error: unknown): unknown {
  if (!(error instanceof PostgresError)) return error
  if (error.code === LOCK_NOT_AVAILABLE) return busy("The tenant's tables were too busy to lock. Try again", error)
  const table = error.table_name === undefined ? '' : ` at the table ${quote(error.table_name)}`
  if (error.code === FOREIGN_KEY_VIOLATION) {
    return refused(
      `The foreign key ${quote(error.constraint_name)}${table} refers to a row that the target lacks. ` +
        'If that row belongs in a shared table, add it there, or list the table in sharedTables.replicate',
      error
    )
  }
  if (error.code === CHECK_VIOLATION && error.constraint_name === undefined) {
    return refused(
      `The target has no partition of ${quote(error.table_name)} for some rows, because no migration creates it. ` +
        'Add a migration that creates the partitions, or a default partition',
      error
    )
  }
  return failed(`Postgres refused a step of the transfer${table}. The cause says why`, error)
}
