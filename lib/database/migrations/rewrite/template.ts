// Applies edits to SQL lazily, so that a statement is analysed once and then rendered for each tenant's schema.
import { identifier } from '../../../shared/postgres/quote.js'
import type { Token } from '../../sql/tokens.js'

/** What a template is rendered for. */
export interface Destination {
  readonly schema: string
  /**
   * Whether to render the text for the statement's mark: the hash by which the ledger records that the statement has
   * run. That text has only the edits with `isMarked`.
   */
  readonly isForMark: boolean
}

/** Renders a piece of SQL for one schema. It only joins strings, so it is cheap to call for every tenant. */
export type Template = (destination: Destination) => string

/** Replaces the text from offset `start` up to `end`. */
export interface Edit {
  readonly start: number
  readonly end: number
  readonly render: Template
  /** Whether the edit is part of the statement's mark. Ledgers store marks, so a new kind of edit must not set it. */
  readonly isMarked?: boolean
}

/** An edit that replaces the tokens from `first` to `last`. */
export function replace (first: Token, last: Token, render: Template): Edit {
  return { start: first.start, end: last.start + last.text.length, render }
}

/** An edit that replaces one token, and is part of the statement's mark. */
export function replaceMarked (token: Token, render: Template): Edit {
  return { ...replace(token, token, render), isMarked: true }
}

/** `origin` is the offset at which `text` starts, as the edits count. If two edits overlap, the earlier one wins. */
export function toTemplate (text: string, origin: number, edits: readonly Edit[]): Template {
  const pieces: Array<string | Template> = []
  let copiedUpTo = 0
  for (const { start, end, render, isMarked = false } of edits.toSorted((a, b) => a.start - b.start)) {
    if (start - origin < copiedUpTo) continue
    const original = text.slice(start - origin, end - origin)
    // Two quoted names that touch would read as one.
    const gap = text[start - origin - 1] === '"' ? ' ' : ''
    pieces.push(text.slice(copiedUpTo, start - origin))
    pieces.push((to) => to.isForMark && !isMarked ? original : gap + render(to))
    copiedUpTo = end - origin
  }
  if (pieces.length === 0) return () => text
  pieces.push(text.slice(copiedUpTo))
  return (destination) => pieces.map((piece) => typeof piece === 'string' ? piece : piece(destination)).join('')
}

/** Whether any of the edits puts the schema's name into the SQL. */
export function dependsOnSchema (edits: readonly Edit[]): boolean {
  const renderAll = (schema: string): string => edits.map(({ render }) => render({ schema, isForMark: false })).join()
  return renderAll('a') !== renderAll('b')
}

/** Quotes the schema's name. A dollar sign becomes an escape, so that no name can close the DO block around it. */
export function renderSchema ({ schema }: Destination): string {
  const quoted = identifier(schema)
  return schema.includes('$') ? ` U&${quoted.replaceAll('\\', '\\\\').replaceAll('$', '\\0024')}` : quoted
}
