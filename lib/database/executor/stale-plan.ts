// Recognises the errors with which a prepared statement fails after a migration has changed a type that it takes or
// returns. Bad data can cause the same codes while a statement runs. Such a statement must not be run again, because a
// rollback does not undo everything: it may have drawn from a sequence, or called another system.
import { PostgresError } from 'postgres'

const NO_SUCH_STATEMENT = '26000'
/** The function in Postgres that finds that the result's columns have changed. */
const RESULT_CHANGED = 'RevalidateCachedQuery'
/** An operator, an assignment or a cast does not exist for a parameter's old type. */
const TYPE_MISMATCH_CODES: readonly string[] = ['42883', '42804', '42846']
/** A value does not fit a parameter's old type. */
const BAD_VALUE_CODES: readonly string[] = ['22003', '22P02']
/** The last line of an error's context if a parameter could not be converted: "unnamed portal parameter $1 = …". */
const IN_PARAMETER = /(?:^|\n)[^:\n$]*\$\d[^\n]*$/
/** These errors have the code of any internal error. */
const DROPPED_TYPE = /^cache lookup failed for type|^type with OID \d+ does not exist/

/** `index` is the statement's position in its batch. */
export function isStalePlan (error: unknown, index: number): boolean {
  if (!(error instanceof PostgresError) || error.index !== index) return false
  const { code, where = '' } = error
  if (BAD_VALUE_CODES.includes(code)) return IN_PARAMETER.test(where)
  if (/function/.test(where)) return false
  // Only an error in analysing the text has a position.
  if (TYPE_MISMATCH_CODES.includes(code)) return error.position !== undefined
  return code === NO_SUCH_STATEMENT || error.routine === RESULT_CHANGED || DROPPED_TYPE.test(error.message)
}
