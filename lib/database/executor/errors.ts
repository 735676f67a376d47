// Translates the errors that Postgres raises on this package's behalf into coded errors.
import { PostgresError } from 'postgres'
import { hasCode, TenancyError } from '../../shared/errors.js'
import { NO_CONTEXT_MARK } from '../../shared/postgres/session-settings.js'
import { databaseUnavailable } from '../pool/connection.js'
import { INSUFFICIENT_PRIVILEGE } from '../sql/error-codes.js'
import { NO_SUCH_SCHEMA } from '../sql/system-tables.js'
import { findBlockingError, type BlockedRelations } from './blocked-relations.js'

const UNDEFINED_OBJECT = '42704'
const NOT_SET_UP = "This tenant's database is not set up. Run the migrations"
/** By SQLSTATE. Any other failure, such as a cancellation, says nothing about the tenant. */
const ENTER_MESSAGES: Readonly<Record<string, string>> = {
  [NO_SUCH_SCHEMA]: "This tenant's schema is missing",
  // The plugin's schema is missing, or its function is.
  '3F000': NOT_SET_UP,
  42883: NOT_SET_UP,
  22023: "This tenant's role does not exist. Restart the app, and run the migrations",
  [INSUFFICIENT_PRIVILEGE]: 'The user of url may not enter this tenant. ' +
    "Make it the owner of the plugin's own schema, and grant it the tenant's role"
}

/** Returns a coded error if the call that enters the tenant failed. `index` is that call's position in its batch. */
export function toEnterError (error: unknown, index: number | undefined): TenancyError | undefined {
  if (!(error instanceof PostgresError) || error.index !== index) return undefined
  const message = ENTER_MESSAGES[error.code]
  if (message === undefined) return databaseUnavailable(error)
  return new TenancyError('NOT_PROVISIONED', message, { cause: error })
}

/**
 * Whether `toEnterError` has reported a lack of privilege. The cause may be a role that an earlier statement set for
 * the whole session, with `set_config`. That connection is closed, so it is worth trying once more.
 */
export function isEnterRefused (failure: unknown): boolean {
  if (!hasCode(failure, 'NOT_PROVISIONED') || !(failure instanceof Error)) return false
  return failure.cause instanceof PostgresError && failure.cause.code === INSUFFICIENT_PRIVILEGE
}

/** Returns the error to report if a statement lacked a required context, or used a blocked relation. */
export function toRefusal (error: unknown, blocked: readonly BlockedRelations[] = []): Error | undefined {
  if (!(error instanceof PostgresError)) return undefined
  const afterMark = error.code === UNDEFINED_OBJECT ? error.message.split(NO_CONTEXT_MARK)[1] : undefined
  const context = /^\w+/.exec(afterMark ?? '')?.[0]
  if (context === undefined) return findBlockingError(error, blocked)
  const message = `A table in this query needs the context ${context}. Set it with useContext() or withContext()`
  return new TenancyError('NO_CONTEXT', message, { cause: error })
}
