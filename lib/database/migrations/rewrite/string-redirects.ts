import { identifier } from '../../../shared/postgres/quote.js'
import { stringValueOf } from '../../sql/strings.js'
import { tokenize, type Token } from '../../sql/tokens.js'
import { toWord } from '../../sql/words.js'
import { insertSchemaBeforePublic } from './redirects.js'
import type { Role } from './string-classifier.js'
import { toTemplate, type Template } from './template.js'

const PLAIN_NAME = /^[a-z_][a-z0-9_]*$/

/** Postgres quotes a name only where it must. */
const printed = (schema: string): string => PLAIN_NAME.test(schema) ? schema : identifier(schema)

/**
 * For a string that names a schema, and no object in it that would need looking up. `undefined` if it stays as it is.
 */
export function redirectSchemaString (
  value: string,
  role: Exclude<Role, 'sql' | 'name' | 'lookup'>
): Template | undefined {
  if (role === 'path') {
    const edits = insertSchemaBeforePublic([...tokenize(value)].filter(({ kind }) => kind !== 'space'), 0)
    return edits.length === 0 ? undefined : toTemplate(value, 0, edits)
  }
  if (role === 'definition') {
    const pieces = value.split(/(?<=\bON (?:ONLY )?|^%)public(?=\.)/i)
    return pieces.length === 1 ? undefined : ({ schema }) => pieces.join(printed(schema))
  }
  if (role === 'joined') {
    return value.startsWith('public.') ? ({ schema }) => schema + value.slice('public'.length) : undefined
  }
  if (role === 'identifier') {
    return /^\s*(?:public|"public")\s*$/i.test(value) ? ({ schema }) => identifier(schema) : undefined
  }
  return value === 'public' ? ({ schema }) => role === 'printed' ? printed(schema) : schema : undefined
}

/** Whether the strings that `||` joins before this one leave a quote open. */
export function startsInQuotes (tokens: readonly Token[], at: number): boolean {
  let quotes = 0
  for (let before = at - 1; before >= 0 && !['execute', '=', 'select'].includes(toWord(tokens[before])); before--) {
    if (tokens[before + 1]?.text === '|') quotes += (stringValueOf(tokens[before]) ?? '').split("'").length - 1
  }
  return quotes % 2 === 1
}
