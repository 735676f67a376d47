import type { Readable } from 'node:stream'

type Stream = Partial<Readable> & { cancel?: () => Promise<void> }

function ignore (): void {}

export function isIncomingRequest (source: object): boolean {
  return 'httpVersion' in source && 'method' in source && typeof source.method === 'string'
}

/** Frees the descriptor or socket behind a stream that will not be read any further. */
export function release (source: unknown): void {
  if (typeof source !== 'object' || source === null) return
  // An incoming HTTP request is not destroyed, because its socket must carry the error response.
  if (isIncomingRequest(source)) return
  const stream = source as Stream
  if (typeof stream.destroy === 'function' && typeof stream.on === 'function') {
    stream.on('error', ignore)
    stream.destroy()
  } else if (typeof stream.cancel === 'function') {
    Promise.resolve(stream.cancel()).catch(ignore)
  }
}
