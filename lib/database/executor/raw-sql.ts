// Checks the SQL that an app sends, and refuses statements that would undo the tenant's binding or outlive it on a
// shared connection. This catches mistakes. It is no defence against SQL injection.
import { TenancyError } from '../../shared/errors.js'
import { controlsTransaction, isNonTransactional } from '../sql/kinds.js'
import { splitStatements, type Statement } from '../sql/statements.js'
import { parseRefresh, type Refresh } from './refresh.js'

export interface CheckedSql {
  readonly statements: readonly string[]
  /** Whether the text is one SELECT, INSERT, UPDATE, DELETE or WITH. Only those are prepared. */
  readonly isPreparable: boolean
  /** A procedure or a DO block can commit and then go on as no tenant, unless it is in an explicit transaction. */
  readonly mayCommit: boolean
  /** Whether the text is one statement that Postgres refuses inside a transaction, such as VACUUM. */
  readonly isNonTransactional: boolean
  /** Whether one statement may change the time limit of a later one in the same text. */
  readonly maySetTimeout: boolean
  /** Whether it may make its own transaction read-only. */
  readonly maySetReadOnly: boolean
  /** Whether the text is one ROLLBACK TO SAVEPOINT. A failed transaction accepts nothing before that. */
  readonly isRollback?: boolean
  /** Set if the text is one REFRESH MATERIALIZED VIEW. */
  readonly refresh?: Refresh
}

const PREPARABLE = /^\s*(?:select|insert|update|delete|with)\s/i
/** A statement that names the setting, or that calls a function or a block of code for its own sake. */
const MAY_SET_TIMEOUT = /statement_timeout|^(?:select\s+[\w."]+\s*\(|call\b|do\b)/i
const SESSION_COMMANDS = new Set(['reset', 'discard', 'listen', 'unlisten', 'prepare', 'deallocate', 'copy'])
const BINDING_SETTINGS = /^"?(?:role|session|session_authorization|search_path|schema|tenancy)\b/i

function findRefusalReason (statement: Statement): string | undefined {
  const [first = '', second = '', third = ''] = statement.words
  if (controlsTransaction(statement)) return 'Use db.transaction() for transactions'
  if (SESSION_COMMANDS.has(first)) return 'It needs a connection of its own, and these are shared'
  if (first !== 'set' || second === 'transaction' || second === 'constraints') return undefined
  if (second !== 'local') return 'Connections are shared. Use SET LOCAL inside a transaction'
  return BINDING_SETTINGS.test(third) ? 'That setting keeps tenants apart' : undefined
}

export function assertAllowed (statement: Statement): void {
  const reason = findRefusalReason(statement)
  if (reason === undefined) return
  const command = statement.words[0]?.toUpperCase()
  throw new TenancyError('UNSAFE_STATEMENT', `This ${command} statement is refused. ${reason}`)
}

/** A quick test for the usual query, which need not be split. */
export const isSingleQuery = (text: string): boolean => PREPARABLE.test(text) && !text.includes(';')

/** Splits the text into statements. Throws `UNSAFE_STATEMENT` if one of them is refused. */
export function checkSql (text: string): CheckedSql {
  if (isSingleQuery(text)) {
    return {
      statements: [text],
      isPreparable: true,
      mayCommit: false,
      isNonTransactional: false,
      maySetTimeout: false,
      maySetReadOnly: text.includes('transaction_read_only')
    }
  }
  const statements = splitStatements(text)
  for (const statement of statements) assertAllowed(statement)
  return {
    statements: statements.length === 0 ? [text] : statements.map(({ sql }) => sql),
    isPreparable: false,
    mayCommit: statements.some(({ words }) => words[0] === 'call' || words[0] === 'do'),
    isNonTransactional: statements.length === 1 && statements.every(isNonTransactional),
    maySetTimeout: statements.slice(0, -1).some(({ sql }) => MAY_SET_TIMEOUT.test(sql)),
    maySetReadOnly: /read[\s_]+only/i.test(text),
    isRollback: statements.length === 1 && statements[0]?.words[0] === 'rollback',
    refresh: statements.length === 1 ? parseRefresh(statements[0] as Statement) : undefined
  }
}

/** How long the server may take for the whole text, if each statement may take `timeout`. 0 means no limit. */
export function getReplyTimeout ({ statements, maySetTimeout }: CheckedSql, timeout: number): number {
  return maySetTimeout ? 0 : timeout * statements.length
}
