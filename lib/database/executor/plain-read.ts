import { splitStatements } from '../sql/statements.js'
import { toWord } from '../sql/words.js'

/** The keywords that can precede a parenthesis, and the usual functions of query builders, which change nothing. */
const HARMLESS_BEFORE_PARENTHESIS = new Set([
  'select', 'from', 'join', 'lateral', 'on', 'using', 'where', 'having', 'by', 'and', 'or', 'not', 'in', 'exists',
  'any', 'all', 'as', 'over', 'filter', 'cast', 'count', 'sum', 'min', 'max', 'avg', 'coalesce', 'lower', 'upper',
  'row_number', 'json_agg', 'json_build_array'
])

/** Whether the text is one SELECT that locks no rows and calls no unknown function, and so changes nothing. */
export function isPlainRead (text: string): boolean {
  const [statement, ...others] = splitStatements(text)
  if (statement?.words[0] !== 'select' || others.length > 0) return false
  return statement.tokens.every((token, at, tokens) => {
    if (token.kind !== 'word' && token.kind !== 'quoted') return true
    const word = toWord(token)
    if (word === 'for' || word === 'into') return false
    return tokens[at + 1]?.text !== '(' || HARMLESS_BEFORE_PARENTHESIS.has(word)
  })
}
