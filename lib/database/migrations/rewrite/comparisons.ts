// Finds the column that a value is compared with. It looks only at the nearby tokens, and builds no syntax tree.
import { isString, type Token } from '../../sql/tokens.js'
import { readName, toWord } from '../../sql/words.js'

const OPERATORS = new Set(['=', '<', '>', '!', '~', 'in', 'like', 'ilike', 'distinct'])
const BEFORE_LIST = ['(', 'any', 'all', 'some']
const BETWEEN_OPERANDS = new Set(['(', ')', '[', ']', 'array', 'any', 'all', 'some', 'not', 'is'])
const SCHEMA_COLUMN = new RegExp(
  '^(?:nspname|schemaname|schema_name|(?:table|constraint|unique_constraint|udt|domain|sequence|routine|specific|' +
    'trigger|event_object|object|view|user_defined_type|collation)_schema)$'
)

const isCastType = (tokens: readonly Token[], at: number): boolean =>
  tokens[at - 1]?.text === ':' && tokens[at - 2]?.text === ':'

/** Whether the token is neither operand nor operator, and can stand between the two sides of a comparison. */
function isBetweenOperands (tokens: readonly Token[], at: number): boolean {
  const word = toWord(tokens[at])
  return BETWEEN_OPERANDS.has(word) || (word === 'from' && toWord(tokens[at - 1]) === 'distinct')
}

/** Scans left from a value, past earlier items of its list and past the operator, to the column: `a in ('y', 'x')`. */
function findOperandBefore (tokens: readonly Token[], from: number): string | undefined {
  let hasOperator = false
  let isInList = false
  for (let at = from - 1; at >= 0; at--) {
    const word = toWord(tokens[at])
    if (OPERATORS.has(word)) {
      hasOperator = true
      // With no list after the operator, as in `a = 'y', 'x'`, the comma separated two unrelated expressions.
      const next = toWord(tokens[at + 1])
      if (isInList && !BEFORE_LIST.includes(next) && !OPERATORS.has(next)) return undefined
    } else if (word === ',' && !hasOperator) {
      isInList = true
    } else if (isCastType(tokens, at) && word !== 'regnamespace') {
      // Casts are skipped, except to regnamespace, which the caller treats as a column that holds a schema's name.
      at -= 2
    } else {
      const isEarlierItem = isInList && !hasOperator && (isString(tokens[at]) || word === 'current_schema')
      if (!isEarlierItem && !isBetweenOperands(tokens, at)) return hasOperator ? readName(tokens[at]) : undefined
    }
  }
  return undefined
}

/** Scans right from a value, past a cast, the operator and any qualifiers, to the column: `'x' = t.a`. */
function findOperandAfter (tokens: readonly Token[], from: number): string | undefined {
  let at = from + 1
  if (isCastType(tokens, at + 2)) at += 3
  if (!['=', '<', '!'].includes(toWord(tokens[at]))) return undefined
  while (['=', '<', '>', '!'].includes(toWord(tokens[at]))) at++
  while (tokens[at + 1]?.text === '.') at += 2
  return readName(tokens[at])
}

/**
 * Finds the matching column for a value in a row that is compared with a row of columns, as in `(a, b) = ('x', 'y')`
 * and `(a, b) in (('x', 'y'))`.
 */
function findOperandInRow (tokens: readonly Token[], from: number): string | undefined {
  let [at, index] = [from, 0]
  for (; tokens[at - 1]?.text === ','; at -= 2) index++
  if (tokens[--at]?.text !== '(') return undefined
  // Move left past any earlier rows of the list, to the operator.
  while (at > 0 && (['(', ')', ','].includes(toWord(tokens[at])) || isString(tokens[at]))) at--
  if (!['=', 'in'].includes(toWord(tokens[at])) || tokens[at - 1]?.text !== ')') return undefined
  const open = tokens.slice(0, at).findLastIndex(({ text }) => text === '(')
  const columns = tokens.slice(open + 1, at).filter((_, i, row) => [',', ')'].includes(toWord(row[i + 1])))
  return columns.length > 1 ? readName(columns[index]) : undefined
}

/** The column that the token at `at` is compared with: `a` in `t.a = 'x'`, `'x' <> a` and `a in ('y', 'x')`. */
export function findComparedColumn (tokens: readonly Token[], at: number): string | undefined {
  return findOperandInRow(tokens, at) ?? findOperandBefore(tokens, at) ?? findOperandAfter(tokens, at)
}

/** Whether a column of that name, in one of Postgres's catalogues, holds the name of a schema. */
export function isSchemaColumn (column: string | undefined): boolean {
  return SCHEMA_COLUMN.test(column ?? '')
}

/** Maps the position of each `(` and `[` to that of its closing bracket, or to the end if it is never closed. */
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
