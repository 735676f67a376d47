import type { Statement } from './statements.js'
import type { Token } from './tokens.js'
import { Cursor, nameOrStringOf, wordOf } from './words.js'

const ALWAYS_SOLO = [
  'vacuum', 'create database', 'drop database', 'create tablespace', 'drop tablespace', 'alter system', 'discard all',
  'commit prepared', 'rollback prepared',
  // Postgres refuses these only where they touch a replication slot, but that is their default.
  'create subscription', 'drop subscription'
]
const OFF = new Set(['false', 'off', '0'])

/** The CONCURRENTLY without which the statement would do the same work inside a transaction. */
export function concurrentlyOf ({ tokens }: Statement): Token | undefined {
  const cursor = new Cursor(tokens)
  if (cursor.take('alter table')) {
    const isDetach = tokens.some((token, at) => wordOf(token) === 'detach' && wordOf(tokens[at + 1]) === 'partition')
    return isDetach && wordOf(tokens.at(-1)) === 'concurrently' ? tokens.at(-1) : undefined
  }
  if (cursor.take('reindex')) {
    cursor.skipParentheses()
    if (!cursor.take('index', 'table')) return undefined
  } else if (!cursor.take('create index', 'create unique index', 'drop index')) return undefined
  return cursor.take('concurrently') ? tokens[cursor.at - 1] : undefined
}

function isSoloReindex (cursor: Cursor): boolean {
  cursor.skipParentheses()
  const options = cursor.tokens.slice(0, cursor.at).map((token) => nameOrStringOf(token) ?? token.text)
  const at = options.lastIndexOf('concurrently')
  return (at !== -1 && !OFF.has(options[at + 1] ?? '')) || cursor.take('schema', 'database', 'system') !== undefined
}

/** Whether Postgres refuses it inside a transaction block, as far as the text can tell. */
export function isNonTransactional (statement: Statement): boolean {
  const cursor = new Cursor(statement.tokens)
  if (cursor.take(...ALWAYS_SOLO) || concurrentlyOf(statement) !== undefined) return true
  if (cursor.take('reindex')) return isSoloReindex(cursor)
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

/** Whether it starts or ends a transaction. Savepoints do neither. */
export function controlsTransaction ({ words }: Statement): boolean {
  const [first = '', second, third] = words
  if (first === 'rollback') return second !== 'to' && third !== 'to'
  // "transaction" is also a legal name for a prepared statement.
  if (first === 'prepare') return second === 'transaction' && third !== 'as' && third !== '('
  return ['begin', 'start', 'commit', 'end', 'abort'].includes(first)
}
