import { Readable } from 'node:stream'
import { input } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { isIncomingRequest } from '../../shared/streams.js'

/** A string is stored as UTF-8. Node streams are async iterables. */
export type FileSource = string | Uint8Array | AsyncIterable<Uint8Array | string> | ReadableStream<Uint8Array>

type Stream = Partial<Readable> & { truncated?: unknown }

const usedSources = new WeakSet<object>()

function ignore (): void {}

/**
 * Turns the content that was given to `put()` into chunks for a driver. The chunks end normally only if the content is
 * complete.
 */
export class Upload {
  /** The error that the source threw. It is the caller's own error, so it is rethrown unwrapped. */
  failure: { error: unknown } | undefined
  readonly #chunks: AsyncGenerator<Uint8Array>
  readonly #first: Promise<IteratorResult<Uint8Array>>

  constructor (source: FileSource) {
    this.#chunks = toChunks(source)
    // Reading starts now, because a stream that flows or fails while the driver gets ready would lose bytes or crash
    // the process.
    this.#first = this.#chunks.next()
    this.#first.catch(ignore)
  }

  /**
   * `check` runs before each chunk and before the end, and throws to stop the write. `onEnd` follows the last check at
   * once.
   */
  async * chunks (check: () => void, onEnd: () => void): AsyncGenerator<Uint8Array> {
    try {
      for (let step = await this.#first; step.done !== true; step = await this.#chunks.next()) {
        check()
        yield step.value
      }
      check()
      onEnd()
    } catch (error) {
      this.failure = { error }
      throw error
    }
  }

  stop (): void {
    this.#chunks.return(undefined).catch(ignore)
  }
}

async function * toChunks (source: FileSource): AsyncGenerator<Uint8Array> {
  if (typeof source === 'string' || source instanceof Uint8Array) {
    yield toBytes(source)
    return
  }
  if (typeof source !== 'object' || source === null || !(Symbol.asyncIterator in source)) {
    throw input.error(
      'The content of a file',
      'a string, a Buffer, a Uint8Array, a stream or an async iterable',
      source
    )
  }
  if (isConsumed(source)) {
    throw new TenancyError('INVALID', 'The stream has been read already. Each put needs a new one')
  }
  // Once a request has been destroyed, the rest of its body cannot be discarded, and its connection is stuck.
  const isRequest = source instanceof Readable && isIncomingRequest(source)
  if (isRequest || 'next' in source) usedSources.add(source)
  for await (const chunk of isRequest ? source.iterator({ destroyOnReturn: false }) : source) yield toBytes(chunk)
  // At its size limit, a multipart parser ends the stream without an error, and only sets this flag.
  if ((source as Stream).truncated === true) {
    throw new TenancyError('INVALID', 'The upload was cut short by a size limit')
  }
}

// On a retry, a source that was already read would look like an empty file, and would replace a good one.
function isConsumed (source: object): boolean {
  if (source instanceof ReadableStream) return Readable.isDisturbed(source as unknown as Readable)
  return (source as Stream).readableEnded === true || usedSources.has(source)
}

function toBytes (chunk: unknown): Uint8Array {
  if (typeof chunk === 'string') return Buffer.from(chunk)
  if (chunk instanceof Uint8Array) return chunk
  throw input.error('Each chunk of a file', 'a string, a Buffer or a Uint8Array', chunk)
}
