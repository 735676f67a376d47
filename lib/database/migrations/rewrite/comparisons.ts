import type { Token } from '../../sql/tokens.js'
import { nameOf, toWord } from '../../sql/words.js'

const OPERATORS = new Set(['=', '<', '>', '!', '~', 'in', 'like', 'ilike', 'distinct'])
const BETWEEN_OPERANDS = new Set(['(', ')', '[', ']', 'array', 'any', 'all', 'some', 'not', 'is'])
const SCHEMA_COLUMN = new RegExp(
  '^(?:nspname|schemaname|schema_name|(?:table|constraint|unique_constraint|udt|domain|sequence|routine|specific|' +
    'trigger|event_object|object|view|user_defined_type|collation)_schema)$'
)

const isCastType = (tokens: readonly Token[], at: number): boolean =>
  tokens[at - 1]?.text === ':' && tokens[at - 2]?.text === ':'
const isString = (token: Token | undefined): boolean => token?.kind === 'string' || token?.kind === 'dollar'

function findOperandBefore (tokens: readonly Token[], from: number): string | undefined {
  let hasOperator = false
  let isInList = false
  for (let at = from - 1; at >= 0; at--) {
    const word = toWord(tokens[at])
    if (OPERATORS.has(word)) hasOperator = true
    else if (word === ',' && !hasOperator) isInList = true
    else if (isCastType(tokens, at) && word !== 'regnamespace') at -= 2
    else if (isInList && !hasOperator && (isString(tokens[at]) || word === 'current_schema')) continue
    else if (!BETWEEN_OPERANDS.has(word) && !(word === 'from' && toWord(tokens[at - 1]) === 'distinct')) {
      return hasOperator ? nameOf(tokens[at]) : undefined
    }
    // A comma straight after an operand and its operator parts two expressions, and not the items of a list.
    if (
      isInList &&
      hasOperator &&
      OPERATORS.has(word) &&
      !['(', 'any', 'all', 'some'].includes(toWord(tokens[at + 1])) &&
      !OPERATORS.has(toWord(tokens[at + 1]))
    ) { return undefined }
  }
  return undefined
}

function findOperandAfter (tokens: readonly Token[], from: number): string | undefined {
  let at = from + 1
  if (isCastType(tokens, at + 2)) at += 3
  if (!['=', '<', '!'].includes(toWord(tokens[at]))) return undefined
  while (['=', '<', '>', '!'].includes(toWord(tokens[at]))) at++
  while (tokens[at + 1]?.text === '.') at += 2
  return nameOf(tokens[at])
}

/**
 * For an item of a row that is compared with a row of columns, as in `(a, b) = ('x', 'y')` and
 * `(a, b) in (('x', 'y'))`.
 */
function findOperandInRow (tokens: readonly Token[], from: number): string | undefined {
  let [at, index] = [from, 0]
  for (; tokens[at - 1]?.text === ','; at -= 2) index++
  if (tokens[--at]?.text !== '(') return undefined
  // Past the rows before it in a list, to the operator.
  while (at > 0 && (['(', ')', ','].includes(toWord(tokens[at])) || isString(tokens[at]))) at--
  if (!['=', 'in'].includes(toWord(tokens[at])) || tokens[at - 1]?.text !== ')') return undefined
  const open = tokens.slice(0, at).findLastIndex(({ text }) => text === '(')
  const columns = tokens.slice(open + 1, at).filter((_, each, row) => [',', ')'].includes(toWord(row[each + 1])))
  return columns.length > 1 ? nameOf(columns[index]) : undefined
}

/** The column that the token at `at` is compared with: `a` in `t.a = 'x'`, `'x' <> a` and `a in ('y', 'x')`. */
export function findComparedColumn (tokens: readonly Token[], at: number): string | undefined {
  return findOperandInRow(tokens, at) ?? findOperandBefore(tokens, at) ?? findOperandAfter(tokens, at)
}

/** Whether a column of that name, in one of Postgres's catalogues, holds the name of a schema. */
export function isSchemaColumn (column: string | undefined): boolean {
  return SCHEMA_COLUMN.test(column ?? '')
}

/** For each opening parenthesis or bracket, the position of the one that closes it, or the end. */
export function matchBrackets (tokens: readonly Token[]): Map<number, number> {
  const closers = new Map<number, number>()
  const open: number[] = []
  for (const [at, { text }] of tokens.entries()) {
    if (text === '(' || text === '[') open.push(at)
    else if ((text === ')' || text === ']') && open.length > 0) closers.set(open.pop() ?? 0, at)
  }
  for (const at of open) closers.set(at, tokens.length)
  return closers
}
