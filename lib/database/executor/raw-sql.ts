import { TenancyError } from '../../shared/errors.js'
import { controlsTransaction, isSolo, splitStatements, type Statement } from '../sql/statements.js'

export interface Sendable {
  readonly statements: readonly string[]
  /** Ordinary queries, which are worth preparing. */
  readonly isPlain: boolean
  /** A procedure or a DO block could commit, and go on unbound, unless it runs inside an explicit transaction. */
  readonly mayCommit: boolean
  readonly isSolo: boolean
}

const PLAIN = /^\s*(?:select|insert|update|delete|with)\s/i
const SESSION_WIDE = new Set(['reset', 'discard', 'listen', 'unlisten', 'prepare', 'deallocate', 'copy'])
const BOUND_SETTINGS = /^"?(?:role|session|session_authorization|search_path|schema|tenancy)\b/i

function objectionTo (statement: Statement): string | undefined {
  const [first = '', second = '', third = ''] = statement.words
  if (controlsTransaction(statement)) return 'Use db.transaction() for transactions'
  if (SESSION_WIDE.has(first)) return 'It needs a connection of its own, and these are shared'
  if (first !== 'set' || second === 'transaction' || second === 'constraints') return undefined
  if (second !== 'local') return 'Connections are shared. Use SET LOCAL inside db.transaction()'
  return BOUND_SETTINGS.test(third) ? 'That setting keeps tenants apart' : undefined
}

/** Catches raw SQL that would undo the binding by accident. It is no defence against injected SQL. */
export function sendableOf (text: string): Sendable {
  if (PLAIN.test(text) && !text.includes(';')) {
    return { statements: [text], isPlain: true, mayCommit: false, isSolo: false }
  }
  const statements = splitStatements(text)
  for (const statement of statements) {
    const objection = objectionTo(statement)
    if (objection !== undefined) {
      throw new TenancyError(
        'UNSAFE_STATEMENT',
        `This ${statement.words[0]?.toUpperCase()} statement is refused. ${objection}`
      )
    }
  }
  return {
    statements: statements.length === 0 ? [text] : statements.map(({ sql }) => sql),
    isPlain: false,
    mayCommit: statements.some(({ words }) => words[0] === 'call' || words[0] === 'do'),
    isSolo: statements.length === 1 && statements.every(isSolo)
  }
}
