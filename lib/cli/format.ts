// Formats output as text or JSON, with passwords masked and control characters escaped.
import { printable } from '../shared/text.js'
import { maskPasswords } from './secrets/text.js'

/** Control and formatting characters that `JSON.stringify` leaves unescaped, and that a terminal would act on. */
const RAW_IN_JSON = /[\u007f-\u009f\p{Cf}\p{Zl}\p{Zp}]/gu

/** Masks passwords and escapes control characters. Every printed line of text passes through here. */
export const sanitize = (text: string): string => printable(maskPasswords(text))

export function formatJson (value: unknown): string {
  const json = JSON.stringify(value, (_key, item: unknown) => typeof item === 'string' ? maskPasswords(item) : item, 2)
  const escapeUnit = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`
  return json.replace(RAW_IN_JSON, (character) => character.split('').map(escapeUnit).join(''))
}

export function formatTable (rows: ReadonlyArray<readonly string[]>): string[] {
  const cells = rows.map((row) => row.map(sanitize))
  const widths: number[] = []
  for (const row of cells) row.forEach((cell, index) => { widths[index] = Math.max(widths[index] ?? 0, cell.length) })
  return cells.map((row) => {
    const padded = row.map((cell, index) => index === row.length - 1 ? cell : cell.padEnd(widths[index] ?? 0))
    return padded.join('  ').trimEnd()
  })
}

export const formatCount = (amount: number, noun: string): string => `${amount} ${noun}${amount === 1 ? '' : 's'}`

/** Counts the results by status, such as `3 changed, 1 failed`. */
export function formatTotals (results: ReadonlyArray<{ readonly status: string }>): string {
  const counts = new Map<string, number>()
  for (const { status } of results) counts.set(status, (counts.get(status) ?? 0) + 1)
  return [...counts].map(([status, amount]) => `${amount} ${status}`).join(', ') || 'No tenants'
}
