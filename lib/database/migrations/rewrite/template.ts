import { identifier } from '../../../shared/postgres/quote.js'
import type { Token } from '../../sql/tokens.js'

export interface Destination {
  readonly schema: string
  /** Asks for the text that the ledger's marks are made from, which has only the edits with `isMarked`. */
  readonly isForMark: boolean
}

/** Gives a piece of SQL for one schema. It only joins strings, so it is cheap to call for every tenant. */
export type Template = (destination: Destination) => string

export interface Edit {
  readonly start: number
  readonly end: number
  readonly render: Template
  /** Marks are a stored format, so a new kind of edit must leave this off. */
  readonly isMarked?: boolean
}

/** An edit that replaces the tokens from `first` to `last`. */
export function replace (first: Token, last: Token, render: Template): Edit {
  return { start: first.start, end: last.start + last.text.length, render }
}

export function replaceMarked (token: Token, render: Template): Edit {
  return { ...replace(token, token, render), isMarked: true }
}

/**
 * `origin` is the position of the text's start, as the edits count positions. Of two edits that overlap, the first
 * holds.
 */
export function toTemplate (text: string, origin: number, edits: readonly Edit[]): Template {
  const pieces: Array<string | Template> = []
  let copiedUpTo = 0
  for (const { start, end, render, isMarked = false } of edits.toSorted((a, b) => a.start - b.start)) {
    if (start - origin < copiedUpTo) continue
    const original = text.slice(start - origin, end - origin)
    // Two quoted names that touch would read as one.
    const gap = text[start - origin - 1] === '"' ? ' ' : ''
    pieces.push(text.slice(copiedUpTo, start - origin), (to) => to.isForMark && !isMarked ? original : gap + render(to))
    copiedUpTo = end - origin
  }
  if (pieces.length === 0) return () => text
  pieces.push(text.slice(copiedUpTo))
  return (destination) => pieces.map((piece) => typeof piece === 'string' ? piece : piece(destination)).join('')
}

/** Spells a dollar sign as an escape, so that no name can close the DO block that it is put in. */
export function renderSchema ({ schema }: Destination): string {
  const quoted = identifier(schema)
  return schema.includes('$') ? ` U&${quoted.replaceAll('\\', '\\\\').replaceAll('$', '\\0024')}` : quoted
}
