import { createHash } from 'node:crypto'
import { tokenize } from '../../sql/tokens.js'

/** A module's file differs between its source and each build, so the ledger holds this in place of its checksum. */
export const MODULE_CHECKSUM = 'module'
/** A module that has run as one kind counts as edited if it becomes the other, and so is not run again. */
export const SCHEMA_MODULE_CHECKSUM = 'schema-module'

/**
 * The SHA-256 of a migration's SQL. It ignores white space at the ends of lines, outside strings and quoted names,
 * because editors trim that on saving. Ledgers store the result, so it must never change for a given text.
 */
export function computeChecksum (source: string): string {
  const text = source.trimEnd()
  const hash = createHash('sha256')
  let hashedUpTo = 0
  for (const token of tokenize(text)) {
    if (token.kind !== 'space' && token.kind !== 'comment') continue
    const lines = token.text.split('\n')
    const trimmed = lines
      .map((line, at) => (token.kind === 'comment' || at < lines.length - 1 ? line.trimEnd() : line))
      .join('\n')
    if (trimmed === token.text) continue
    hash.update(text.slice(hashedUpTo, token.start) + trimmed)
    hashedUpTo = token.start + token.text.length
  }
  return hash.update(text.slice(hashedUpTo)).digest('hex')
}
