// Tenant ids as they appear in URLs. Links that were given out hold these, so the encoding never changes.

const PLAIN_ID = /^[\w-]+$/

/**
 * Percent-encoding cannot carry every id: clients remove "%2E%2E", and the router decodes "%2F" before a handler runs.
 */
export function encodeId (id: string): string {
  return PLAIN_ID.test(id) ? id : `~${Buffer.from(id).toString('base64url')}`
}

/** `undefined` for text that `encodeId` cannot have made. */
export function decodeId (text: string): string | undefined {
  const id = text.startsWith('~') ? Buffer.from(text.slice(1), 'base64url').toString() : text
  return id !== '' && encodeId(id) === text ? id : undefined
}
