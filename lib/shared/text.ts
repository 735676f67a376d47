const SHOWN = 80
const INVISIBLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu

/** Escapes whatever could move a terminal's cursor, split a log line or reorder the text around it. */
export function printable (text: string): string {
  return text.replace(INVISIBLE, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`)
}

/** Formats a caller's value for a message: short, on one line, and never showing the contents of an object. */
export function quote (value: unknown): string {
  if (typeof value === 'string') {
    return `"${printable(value.length > SHOWN ? `${value.slice(0, SHOWN)}…` : value).toWellFormed()}"`
  }
  if (Array.isArray(value)) return 'an array'
  if (typeof value === 'function') return 'a function'
  if (typeof value === 'object' && value !== null) return 'an object'
  return String(value)
}
