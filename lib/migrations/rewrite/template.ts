import { identifier } from '../../sql/quote.js'
import type { Statement } from '../../sql/statements.js'
import type { Token } from '../../sql/tokens.js'

/** Replaces a token with the given pieces, between which the schema's name goes. */
export type Edit = readonly [token: Token, pieces: readonly [string, ...string[]]]

/** The pieces of the statement's text, to be joined with the schema's name. */
export function templateOf ({ sql, tokens }: Statement, edits: readonly Edit[]): string[] {
  const origin = tokens[0]?.start ?? 0
  const template: string[] = []
  let open = ''
  let copied = 0
  for (const [token, [first, ...rest]] of edits.toSorted(([a], [b]) => a.start - b.start)) {
    const start = token.start - origin
    // Two quoted names that touch would read as one.
    open += sql.slice(copied, start) + (sql[start - 1] === '"' ? ' ' : '') + first
    for (const piece of rest) {
      template.push(open)
      open = piece
    }
    copied = start + token.text.length
  }
  return [...template, open + sql.slice(copied)]
}

/** Spells a dollar sign as an escape, so that no name can close the DO block that it is put in. */
export function schemaSql (schema: string): string {
  const quoted = identifier(schema)
  return schema.includes('$') ? ` U&${quoted.replaceAll('\\', '\\\\').replaceAll('$', '\\0024')}` : quoted
}
