// Every printed line has its passwords masked and its control characters escaped, which would change what SQL means.
import { tokenize, type Token } from '../database/sql/tokens.js'
import { sanitize } from './format.js'

/** Control characters, and the characters by which a password is recognised. */
const TO_ESCAPE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}=@]/gu

function escapeToken ({ kind, text }: Token): string {
  if ((kind !== 'string' && kind !== 'quoted') || sanitize(text) === text) return text
  const escape = (source: string, prefix: string, digits: number): string => source
    .replace(TO_ESCAPE, (character) => prefix + (character.codePointAt(0) ?? 0).toString(16).padStart(digits, '0'))
  if (text.startsWith('E')) return escape(text, '\\U', 8)
  return `U&${escape(text.replaceAll('\\', '\\\\'), '\\+', 6)}`
}

/** Writes such characters in strings and names as SQL's own escapes, so that the SQL is printed unchanged. */
export const toPrintableSql = (sql: string): string => [...tokenize(sql)].map(escapeToken).join('')
