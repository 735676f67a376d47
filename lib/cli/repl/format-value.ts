import { inspect } from 'node:util'
import { sanitize } from '../format.js'

// eslint-disable-next-line no-control-regex
const LINE_BREAK_OR_COLOUR = /(\n|\x1b\[\d+m)/
/** The end of a stack, from where the REPL called the line that was typed. */
const FRAMES_OF_REPL = /\n {4}at [^\n]*\(node:vm:.*/s

function inspectValue (value: unknown): string {
  if (value instanceof Error) Reflect.set(value, 'stack', value.stack?.replace(FRAMES_OF_REPL, ''))
  const colors = process.stdout.isTTY && process.stdout.hasColors()
  // A secret that is cut short would not be recognised, so the limit on strings is above that on secrets.
  return inspect(value, { colors, depth: 4, maxStringLength: 100_000 })
}

/** The text that the REPL prints for a result or an error. */
export function formatValue (value: unknown): string {
  let text: string
  try {
    text = inspectValue(value)
  } catch (error) {
    // The value's own inspect method threw. Left uncaught, that would end the session.
    text = `The value cannot be shown: ${String(error)}`
  }
  // `inspect` escapes strings, but not an error's message, which can hold a tenant's text.
  return text.split(LINE_BREAK_OR_COLOUR).map((part, index) => index % 2 === 1 ? part : sanitize(part)).join('')
}
