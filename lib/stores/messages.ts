import { isObject } from '../shared/checks.js'

/**
 * The payload of a store's change notification. Processes that run different releases share a channel, so fields may be
 * added but never removed or renamed.
 */
export interface Message {
  readonly id: string
  readonly notice: string | undefined
}

export function encodeMessage (message: Message): string {
  return JSON.stringify(message)
}

/** Returns `undefined` for a malformed payload, since any client of the server may publish anything on the channel. */
export function decodeMessage (payload: string): Message | undefined {
  try {
    const parsed: unknown = JSON.parse(payload)
    if (!isObject(parsed) || typeof parsed.id !== 'string') return undefined
    return { id: parsed.id, notice: typeof parsed.notice === 'string' ? parsed.notice : undefined }
  } catch {
    return undefined
  }
}
