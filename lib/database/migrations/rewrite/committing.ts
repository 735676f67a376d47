// Finds DO blocks and procedures that commit as they go. Those cannot run inside the migration's transaction.
import type { Statement } from '../../sql/statements.js'
import { readName, toWord } from '../../sql/words.js'
import { listBareTables, unwrapDoBlock, type Command } from './commands.js'
import type { NameResolver } from './name-resolver.js'

/** What committing code does. It cannot be checked afterwards and rolled back, so this is read from its text. */
export interface CommittingCode {
  readonly tablesUsed: readonly string[]
  /** Whether the code changes policies, row security or privileges. */
  readonly changesAccess: boolean
}

const CHANGES_ACCESS = /\b(?:row\s+level\s+security|(?:alter|drop)\s+policy|grant\s|security_invoker)/i

/** Whether a body's commands include a COMMIT, or a ROLLBACK other than to a savepoint. */
export function hasCommit (commands: readonly Command[]): boolean {
  return commands.some(({ tokens, isNested }) =>
    isNested && ['commit', 'rollback'].includes(toWord(tokens[0])) && toWord(tokens[1]) !== 'to')
}

export function describeCommittingCode (commands: readonly Command[]): CommittingCode {
  const text = commands.flatMap(({ tokens }) => tokens.map((token) => token.text)).join(' ')
  return {
    tablesUsed: commands.flatMap(({ tokens }) => listBareTables(tokens)),
    changesAccess: CHANGES_ACCESS.test(text)
  }
}

function parseCalledProcedure ({ tokens }: Command): string | undefined {
  if (toWord(tokens[0]) !== 'call') return undefined
  const isQualified = tokens[2]?.text === '.'
  return readName(tokens[isQualified ? 3 : 1])
}

/** Describes a DO block or a CALL that commits, with the procedures that it calls. `undefined` for any other. */
export function findCommittingCode (statement: Statement, names: NameResolver): CommittingCode | undefined {
  if (statement.words[0] !== 'do' && statement.words[0] !== 'call') return undefined
  const commands = unwrapDoBlock(statement.tokens)
  const called = commands.flatMap((command) => {
    const name = parseCalledProcedure(command)
    return name === undefined ? [] : names.getFacts(name).routine?.committing ?? []
  })
  if (called.length === 0 && !hasCommit(commands)) return undefined
  const all = [...called, describeCommittingCode(commands)]
  return {
    tablesUsed: all.flatMap(({ tablesUsed }) => tablesUsed),
    changesAccess: all.some(({ changesAccess }) => changesAccess)
  }
}
