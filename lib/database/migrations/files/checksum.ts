import { createHash } from 'node:crypto'
import { tokenize } from '../../sql/tokens.js'

/** A module's file differs between its source and each build, so every module has this in place of a checksum. */
export const MODULE_CHECKSUM = 'module'

/**
 * Editors trim the ends of lines on saving. Outside strings and quoted names, that is no edit. This is a stored format.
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
