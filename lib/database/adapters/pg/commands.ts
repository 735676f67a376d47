// Finds the statements in a query that begin or end a transaction. A client handles those itself.
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { TransactionOptions } from '../../executor/executor.js'
import type { QueryRequest } from '../../executor/queries.js'
import { assertAllowed, isSingleQuery } from '../../executor/raw-sql.js'
import { controlsTransaction } from '../../sql/kinds.js'
import { splitStatements, type Statement } from '../../sql/statements.js'
import { tokenize } from '../../sql/tokens.js'
import { Cursor, readName } from '../../sql/words.js'

export type Command =
  /** `tag` is how Postgres names the command in its reply. */
  | { readonly kind: 'begin', readonly tag: string, readonly options: TransactionOptions }
  | { readonly kind: 'commit' | 'rollback', readonly isChained: boolean }
  | { readonly kind: 'set-transaction', readonly text: string, readonly options: TransactionOptions }
  | { readonly kind: 'statement', readonly text: string }

const SESSION_LOCK = /^pg_(?:try_)?advisory_lock(?:_shared)?$/
const MENTIONS_LOCK = /advisory_lock/i

/** Returns `undefined` unless the rest of the statement is a list of transaction modes. */
function readModes (cursor: Cursor): TransactionOptions | undefined {
  const options: Record<string, unknown> = {}
  while (cursor.at < cursor.tokens.length) {
    if (Object.keys(options).length > 0) cursor.take(',')
    const mode = cursor.take('isolation level', 'read only', 'read write', 'deferrable', 'not deferrable')
    if (mode === undefined) return undefined
    if (mode.startsWith('read')) options.accessMode = mode
    else if (mode.endsWith('deferrable')) options.deferrable = mode === 'deferrable'
    else {
      options.isolationLevel = cursor.take('serializable', 'repeatable read', 'read committed', 'read uncommitted')
      if (options.isolationLevel === undefined) return undefined
    }
  }
  return options
}

function readControl (cursor: Cursor): Command | undefined {
  const word = cursor.take('begin', 'start transaction', 'commit', 'end', 'rollback', 'abort')
  if (word === undefined) return undefined
  if (word !== 'start transaction') cursor.take('work', 'transaction')
  if (word === 'begin' || word === 'start transaction') {
    const options = readModes(cursor)
    return options && { kind: 'begin', tag: word === 'begin' ? 'BEGIN' : 'START', options }
  }
  const isChained = cursor.take('and chain', 'and no chain') === 'and chain'
  const kind = word === 'commit' || word === 'end' ? 'commit' : 'rollback'
  return cursor.at === cursor.tokens.length ? { kind, isChained } : undefined
}

function toCommand (statement: Statement): Command {
  const cursor = new Cursor(statement.tokens)
  const text = statement.sql
  if (!controlsTransaction(statement)) {
    assertAllowed(statement)
    const options = cursor.take('set transaction', 'set local transaction') && readModes(cursor)
    return options ? { kind: 'set-transaction', text, options } : { kind: 'statement', text }
  }
  const command = readControl(cursor)
  if (command !== undefined) return command
  throw new TenancyError(
    'UNSAFE_STATEMENT',
    `The statement ${quote(statement.words.join(' '))} is refused. Use a plain BEGIN, COMMIT or ROLLBACK`
  )
}

/** Returns `undefined` if the whole text can go to the executor as it is. Throws if any statement is refused. */
export function parseCommands ({ text, params }: QueryRequest): Command[] | undefined {
  if (isSingleQuery(text)) return undefined
  const statements = splitStatements(text)
  // Postgres refuses this too, which stops some SQL injections.
  if (statements.length > 1 && params.length > 0) {
    throw new TenancyError('UNSAFE_STATEMENT', 'A query with values must be one statement. Send each on its own')
  }
  const commands = statements.map(toCommand)
  // ROLLBACK TO SAVEPOINT must be sent on its own.
  const isPlain = commands.every(({ kind }) => kind === 'statement') &&
    !statements.some(({ words }) => words[0] === 'rollback')
  return isPlain ? undefined : commands
}

/** Whether the commands leave no transaction open, and end none that they did not begin. */
export function isSelfContained (commands: readonly Command[]): boolean {
  let isOpen = false
  for (const command of commands) {
    if (command.kind === 'begin') isOpen = true
    else if (command.kind === 'commit' || command.kind === 'rollback') {
      if (!isOpen) return false
      isOpen = command.isChained
    }
  }
  return !isOpen
}

/** Outside a transaction the lock would be released as soon as the connection is used again, with no error. */
export function assertNoSessionLock (text: string): void {
  if (!MENTIONS_LOCK.test(text)) return
  if (![...tokenize(text)].some((token) => SESSION_LOCK.test(readName(token) ?? ''))) return
  throw new TenancyError(
    'UNSAFE_STATEMENT',
    'A client has no connection of its own to hold an advisory lock. Use pg_advisory_xact_lock() in a transaction'
  )
}
