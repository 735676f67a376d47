import { input } from '../checks.js'

/** A NUL would end the statement's text early on the wire. */
function withoutNul (what: string, text: string): string {
  if (text.includes('\0')) throw input.error(what, 'free of NUL characters', text)
  return text
}

/** Postgres keeps only the first 63 bytes of a name. */
export function identifier (name: string): string {
  return `"${withoutNul('A name in SQL', name).replaceAll('"', '""')}"`
}

/** Quotes text for SQL. The result means the same whatever `standard_conforming_strings` is. */
export function literal (text: string): string {
  const quoted = `'${withoutNul('Text in SQL', text).replaceAll("'", "''")}'`
  // The space keeps the E from joining a word before it.
  return text.includes('\\') ? ` E${quoted.replaceAll('\\', '\\\\')}` : quoted
}
