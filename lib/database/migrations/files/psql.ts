// pg_dump writes for psql, which reads some lines itself and never sends them to Postgres.
import { iterateStatements } from '../../sql/statements.js'
import { tokenize, type Token } from '../../sql/tokens.js'
import { toWord } from '../../sql/words.js'
import { blankOut, startsLine } from './text.js'

/** The commands of psql that change nothing in the database. pg_dump writes the first two around a dump. */
const HARMLESS_PSQL =
  /^\\(?:restrict|unrestrict|echo|qecho|timing|pset|encoding|set\s+(?:ON_ERROR_STOP|QUIET|ECHO|VERBOSITY))\b/i

/** The text less its harmless psql commands. Those end with their line, whatever quotes they hold. */
function stripPsqlCommands (text: string): string {
  let kept = ''
  let rest = text
  while (/^[ \t]*\\[a-z]/im.test(rest)) {
    let command: Token | undefined
    for (const token of tokenize(rest)) {
      const isCommand = token.text === '\\' && startsLine(rest, token.start)
      if (isCommand && HARMLESS_PSQL.test(rest.slice(token.start, token.start + 40))) command = token
      if (command !== undefined) break
    }
    if (command === undefined) break
    kept += rest.slice(0, command.start)
    rest = rest.slice(command.start).replace(/^.*/, '')
  }
  return kept + rest
}

/**
 * The rows after a COPY … FROM stdin are not SQL. The statement is refused later, along with the file's other problems.
 */
function stripCopyData (text: string): string {
  if (!/^\\\.$/m.test(text)) return text
  let kept = ''
  let rest = text
  for (let isMore = true; isMore;) {
    isMore = false
    for (const { tokens, words } of iterateStatements(rest)) {
      const last = tokens.at(-1)
      if (words[0] !== 'copy' || last === undefined || toWord(last) !== 'stdin') continue
      const start = rest.indexOf('\n', last.start)
      const end = start === -1 ? -1 : rest.indexOf('\n\\.', start)
      if (end === -1) break
      kept += rest.slice(0, start) + blankOut(rest.slice(start, end + 3))
      rest = rest.slice(end + 3)
      isMore = true
      break
    }
  }
  return kept + rest
}

/** The lines that are left keep their numbers. */
export function stripPsqlInput (text: string): string {
  return stripCopyData(stripPsqlCommands(text))
}
