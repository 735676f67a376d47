// Turns a rewritten statement into a `Step`: its SQL, and what the migrator needs to know in order to run it.
import { findConcurrently, isNonTransactional } from '../../sql/kinds.js'
import type { Statement } from '../../sql/statements.js'
import { Cursor, toWord } from '../../sql/words.js'
import type { Step } from '../script.js'
import type { Rewritten } from './rewriter.js'
import { replace, toTemplate } from './template.js'

export type StepTemplate = (schema: string, part: number) => Step

const SKIP_BODY_CHECK = 'set local check_function_bodies = off; '

/** If the statement only changes a setting, returns how long the change lasts. */
function findSettingLifetime ({ tokens, words }: Statement): Step['setsUntil'] {
  const cursor = new Cursor(tokens)
  if (cursor.take('set transaction', 'set constraints')) return undefined
  if (cursor.take('set', 'reset')) return words[1] === 'local' ? 'commit' : 'end'
  if (!cursor.take('select pg_catalog . set_config (', 'select set_config (')) return undefined
  const isWholeStatement = cursor.seek(')') && cursor.at === tokens.length
  if (!isWholeStatement) return undefined
  // The last argument of set_config is is_local.
  return toWord(tokens.at(-2)) === 'false' ? 'end' : 'commit'
}

function mayAddEnumValue ({ sql, words }: Statement): boolean {
  return (words[0] === 'alter' || words[0] === 'do') && /\badd\s+value\b/i.test(sql)
}

/** `tablesUsed` is given for a DO block or a call that commits as it goes. */
export function toStepTemplate (
  statement: Statement,
  { edits, targets, adaptation, namesCentralTable }: Rewritten,
  tablesUsed: Step['tablesUsed']
): StepTemplate {
  const origin = statement.tokens[0]?.start ?? 0
  const template = toTemplate(statement.sql, origin, edits)
  const concurrently = findConcurrently(statement)
  const blockingTemplate =
    concurrently && toTemplate(statement.sql, origin, [...edits, replace(concurrently, concurrently, () => '')])
  const concurrentIndex = concurrently && targets.find(({ action }) => action === 'create')
  const prefix = namesCentralTable === true && statement.words[0] === 'create' ? SKIP_BODY_CHECK : ''
  const setsUntil = findSettingLifetime(statement)
  const sameForEverySchema = {
    isNonTransactional: isNonTransactional(statement) || tablesUsed !== undefined,
    ...concurrentIndex !== undefined && { indexName: concurrentIndex.name },
    ...tablesUsed !== undefined && { tablesUsed },
    ...setsUntil !== undefined && { setsUntil },
    ...mayAddEnumValue(statement) && { addsEnumValue: true }
  }
  return (schema, part) => {
    const sql = template({ schema, isForMark: false })
    return {
      sql: typeof adaptation === 'function' ? adaptation(sql, schema) : prefix + sql,
      markedSql: template({ schema, isForMark: true }),
      part,
      ...sameForEverySchema,
      ...blockingTemplate !== undefined && { blockingSql: blockingTemplate({ schema, isForMark: false }) }
    }
  }
}
