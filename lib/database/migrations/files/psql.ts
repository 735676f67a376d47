// Removes the lines of a dump that are not SQL. pg_dump writes for psql, which handles those lines itself and never
// sends them to Postgres.
import { iterateStatements } from '../../sql/statements.js'
import { tokenize, type Token } from '../../sql/tokens.js'
import { toWord } from '../../sql/words.js'
import { blankOut, startsLine } from './text.js'

/** The commands of psql that change nothing in the database. pg_dump writes the first two around a dump. */
const HARMLESS_PSQL =
  /^\\(?:restrict|unrestrict|echo|qecho|timing|pset|encoding|set\s+(?:ON_ERROR_STOP|QUIET|ECHO|VERBOSITY))\b/i
const END_OF_COPY = '\n\\.'

/** Finds the backslash that starts the first harmless psql command. */
function findPsqlCommand (text: string): Token | undefined {
  // This quick test spares most files from being tokenized.
  if (!/^[ \t]*\\[a-z]/im.test(text)) return undefined
  for (const token of tokenize(text)) {
    const isCommand = token.text === '\\' && startsLine(text, token.start)
    if (isCommand && HARMLESS_PSQL.test(text.slice(token.start, token.start + 40))) return token
  }
  return undefined
}

/** A psql command ends with its line even if it leaves a quote open, so the text after each one is tokenized anew. */
function stripPsqlCommands (text: string): string {
  let kept = ''
  let rest = text
  for (let command = findPsqlCommand(rest); command !== undefined; command = findPsqlCommand(rest)) {
    kept += rest.slice(0, command.start)
    rest = rest.slice(command.start).replace(/^.*/, '')
  }
  return kept + rest
}

/** Finds the rows that follow the first COPY … FROM stdin, up to and including the line that ends them. */
function findCopyData (text: string): { start: number, end: number } | undefined {
  for (const { tokens, words } of iterateStatements(text)) {
    const last = tokens.at(-1)
    if (words[0] !== 'copy' || last === undefined || toWord(last) !== 'stdin') continue
    const start = text.indexOf('\n', last.start)
    const terminator = start === -1 ? -1 : text.indexOf(END_OF_COPY, start)
    return terminator === -1 ? undefined : { start, end: terminator + END_OF_COPY.length }
  }
  return undefined
}

/**
 * The rows after a COPY … FROM stdin are not SQL, and would confuse the tokenizer. The COPY statement itself stays, so
 * that it is refused later along with the file's other problems.
 */
function stripCopyData (text: string): string {
  if (!/^\\\.$/m.test(text)) return text
  let kept = ''
  let rest = text
  for (let data = findCopyData(rest); data !== undefined; data = findCopyData(rest)) {
    kept += rest.slice(0, data.start) + blankOut(rest.slice(data.start, data.end))
    rest = rest.slice(data.end)
  }
  return kept + rest
}

/** Removes harmless psql commands and COPY data. The remaining lines keep their numbers. */
export function stripPsqlInput (text: string): string {
  return stripCopyData(stripPsqlCommands(text))
}
