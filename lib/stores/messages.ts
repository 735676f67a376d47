import { isObject } from '../shared/checks.js'

/**
 * What a store's notification carries. Processes of different releases share a channel, so fields are only ever added.
 */
export interface Message {
  readonly id: string
  readonly notice: string | undefined
}

export function encodeMessage (message: Message): string {
  return JSON.stringify(message)
}

/** Any client of the server may write to any channel, so a payload can be anything. */
export function decodeMessage (payload: string): Message | undefined {
  try {
    const parsed: unknown = JSON.parse(payload)
    if (!isObject(parsed) || typeof parsed.id !== 'string') return undefined
    return { id: parsed.id, notice: typeof parsed.notice === 'string' ? parsed.notice : undefined }
  } catch {
    return undefined
  }
}
