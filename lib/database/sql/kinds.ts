// Classifies statements by how they relate to transactions.
import type { Statement } from './statements.js'
import type { Token } from './tokens.js'
import { Cursor, toNameOrString, toWord } from './words.js'

const ALWAYS_NON_TRANSACTIONAL = [
  'vacuum', 'create database', 'drop database', 'create tablespace', 'drop tablespace', 'alter system', 'discard all',
  'commit prepared', 'rollback prepared',
  // Postgres refuses these only when they create or drop a replication slot, which they do by default.
  'create subscription', 'drop subscription'
]
const FALSE_VALUES = new Set(['false', 'off', '0'])

/** Finds the CONCURRENTLY keyword of a statement that, without it, could do the same work inside a transaction. */
export function findConcurrently ({ tokens }: Statement): Token | undefined {
  const cursor = new Cursor(tokens)
  if (cursor.take('alter table')) {
    const isDetach = tokens.some((token, at) => toWord(token) === 'detach' && toWord(tokens[at + 1]) === 'partition')
    return isDetach && toWord(tokens.at(-1)) === 'concurrently' ? tokens.at(-1) : undefined
  }
  if (cursor.take('reindex')) {
    cursor.skipParentheses()
    if (!cursor.take('index', 'table')) return undefined
  } else if (!cursor.take('create index', 'create unique index', 'drop index')) {
    return undefined
  }
  return cursor.take('concurrently') ? tokens[cursor.at - 1] : undefined
}

/** `cursor` is just after REINDEX, where options such as `(CONCURRENTLY true)` may follow. */
function isNonTransactionalReindex (cursor: Cursor): boolean {
  cursor.skipParentheses()
  const options = cursor.tokens.slice(0, cursor.at).map((token) => toNameOrString(token) ?? token.text)
  const at = options.lastIndexOf('concurrently')
  const isConcurrent = at !== -1 && !FALSE_VALUES.has(options[at + 1] ?? '')
  return isConcurrent || cursor.take('schema', 'database', 'system') !== undefined
}

/** Whether Postgres refuses the statement inside a transaction block, as far as its text shows. */
export function isNonTransactional (statement: Statement): boolean {
  const cursor = new Cursor(statement.tokens)
  if (cursor.take(...ALWAYS_NON_TRANSACTIONAL) || findConcurrently(statement) !== undefined) return true
  if (cursor.take('reindex')) return isNonTransactionalReindex(cursor)
  if (cursor.take('cluster')) {
    cursor.skipParentheses()
    cursor.take('verbose')
    return cursor.at === statement.tokens.length
  }
  const afterName = new Cursor(statement.tokens, 3)
  if (cursor.take('alter database')) {
    return afterName.take('set tablespace', 'tablespace', 'with tablespace') !== undefined
  }
  if (cursor.take('alter subscription')) {
    return afterName.take('refresh', 'set publication', 'add publication', 'drop publication') !== undefined
  }
  return false
}

/** Whether the statement starts or ends a transaction. Savepoints do neither. */
export function controlsTransaction ({ words }: Statement): boolean {
  const [first = '', second, third] = words
  if (first === 'rollback') return second !== 'to' && third !== 'to'
  // "transaction" is also a legal name for a prepared statement.
  if (first === 'prepare') return second === 'transaction' && third !== 'as' && third !== '('
  return ['begin', 'start', 'commit', 'end', 'abort'].includes(first)
}
