import { TenancyError } from '../../errors.js'
import { concurrentlyOf } from '../../sql/kinds.js'
import { controlsTransaction, isSolo, type Statement } from '../../sql/statements.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor } from '../../sql/words.js'
import { quote } from '../../util/text.js'
import { lineAt } from '../files/text.js'
import { commandsOf, statementsOf } from './commands.js'
import { objectsMadeBy } from './inventory.js'
import { redirectsOf } from './redirects.js'
import { isRedirected, objectionTo } from './refusals.js'
import { TargetReader, targetsOf } from './targets.js'
import { schemaSql, templateOf, type Edit } from './template.js'
import type { Dialect, Script, Step } from '../script.js'

export { extensionsOf, relationsNamedIn } from './inventory.js'

type Refuse = (tokens: readonly Token[], objection: string) => never

const OPENS = /^(?:begin|start transaction)\b/
const COMMITS = /^(?:commit|end)(?: work| transaction)?(?: and no chain)?$/
const OWN_TRANSACTION = 'Each migration runs in one transaction, which also records it. Remove the statement, or split the file in two'
const NO_TRANSACTION = 'The file is marked tenancy:no-transaction. Move what needs a transaction to a migration without the mark'

/** The statements, less a BEGIN and a COMMIT that wrap them all. */
function * unwrapped (script: Script, refuse: Refuse): Generator<Statement, void> {
  let isFirst = true
  let begin: Statement | undefined
  let commit: Statement | undefined
  for (const statement of statementsOf(script)) {
    if (commit !== undefined) refuse(commit.tokens, OWN_TRANSACTION)
    if (!controlsTransaction(statement)) yield statement
    else if (!script.isTransactional) refuse(statement.tokens, NO_TRANSACTION)
    else if (isFirst && OPENS.test(statement.words.join(' '))) begin = statement
    else if (begin !== undefined && COMMITS.test(statement.words.join(' '))) commit = statement
    else refuse(statement.tokens, OWN_TRANSACTION)
    isFirst = false
  }
  if (begin !== undefined && commit === undefined) refuse(begin.tokens, OWN_TRANSACTION)
}

function stepOf (statement: Statement, edits: readonly Edit[]): (schema: string) => Step {
  const template = templateOf(statement, edits)
  const solo = isSolo(statement)
  const concurrently = concurrentlyOf(statement)
  if (concurrently === undefined) return (schema) => ({ sql: template.join(schema), isSolo: solo })
  const blocking = templateOf(statement, [...edits, [concurrently, ['']]])
  const index = targetsOf({ tokens: statement.tokens, isNested: false }).find(({ action }) => action === 'create')
  const named = index === undefined ? {} : { indexName: index.name }
  return (schema) => ({ sql: template.join(schema), isSolo: solo, blockingSql: blocking.join(schema), ...named })
}

/** Checks and parses the script once. The result only joins strings, so it is cheap to call for every schema. */
export function compile (name: string, script: Script, dialect: Dialect): (schema: string) => Step[] {
  const refuse: Refuse = (tokens, objection) => {
    const [start, last] = [tokens[0]?.start ?? 0, tokens.at(-1)]
    const sql = script.text.slice(start, last && last.start + last.text.length).replace(/\s+/g, ' ')
    throw new TenancyError('BAD_MIGRATION', `Migration ${quote(name)} cannot run ${quote(sql)} at line ${lineAt(script.text, start)}. ${objection}`)
  }
  const redirects = isRedirected(dialect)
  let made: Set<string> | undefined
  const isMade = (object: string): boolean => (made ??= new Set(objectsMadeBy(script).map((target) => target.name))).has(object)
  const staysPublic = (object: string): boolean => dialect.sharedTables.has(object) || (dialect.keptNames.has(object) && !isMade(object))
  const reader = new TargetReader()
  const steps: Array<(schema: string) => Step> = []

  for (const statement of unwrapped(script, refuse)) {
    if (redirects && new Cursor(statement.tokens).take('create extension', 'drop extension', 'comment on extension')) continue
    const edits = commandsOf(statement).flatMap((command) => {
      const targets = reader.read(command)
      const objection = objectionTo(command, targets, dialect)
      if (objection !== undefined) refuse(command.tokens, objection)
      return redirects ? redirectsOf(command.tokens, targets, staysPublic) : []
    })
    steps.push(stepOf(statement, edits))
  }

  return (schema) => {
    const quoted = schemaSql(schema)
    return steps.map((step) => step(quoted))
  }
}
