// Completes the foreign keys that drizzle-kit 1.x generates for tenantForeignKey. With ON DELETE SET NULL or SET
// DEFAULT, such a key must list the columns to set, or Postgres sets the tenant column too. drizzle-kit 1.x cannot
// write that list.
import { tokenize } from '../../sql/tokens.js'

const NAME = '"(?:[^"]|"")+"'
const NAMES = `${NAME}(?:, ?${NAME})*`

/** Only tenantForeignKey gives a constraint such a name. It puts the tenant column first. */
const INCOMPLETE_KEY = new RegExp(
  `CONSTRAINT "[a-z0-9_]+_fk_[0-9a-f]{8}" FOREIGN KEY \\(${NAME}, ?(${NAMES})\\) ` +
    `REFERENCES (?:${NAME}\\.)?${NAME} ?\\(${NAMES}\\) ON DELETE SET (?:NULL|DEFAULT)\\b(?!\\s*\\()`,
  'g'
)

/** Adds no line, so that line numbers still match the file. */
export function completeTenantForeignKeys (text: string): string {
  let wordStarts: Set<number> | undefined
  return text.replace(INCOMPLETE_KEY, (key, columns: string, start: number) => {
    wordStarts ??= new Set([...tokenize(text)].filter(({ kind }) => kind === 'word').map((token) => token.start))
    // The same text in a string or a comment is left alone.
    return wordStarts.has(start) ? `${key} (${columns})` : key
  })
}
