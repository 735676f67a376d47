import { createReadStream } from 'node:fs'
import { pipeline, Readable } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { input, isObject } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import { release } from '../../../shared/streams.js'
import { quote } from '../../../shared/text.js'
import { abortable } from '../abort.js'
import type { ArchiveSource } from '../types.js'
import { badArchive, damaged } from './errors.js'
import { tooLarge } from './tar-reader.js'

const CHUNK_BYTES = 256 * 1024
const GZIP_MAGIC = Buffer.from([0x1f, 0x8b])
/** Room for the end of the tar file, and for what gzip adds to data that does not compress. */
const ALLOWED_OVERHEAD = { ratio: 1.01, bytes: 64 * 1024 }

export const isPath = (value: unknown): value is string =>
  typeof value === 'string' && value.trim() !== '' && !value.includes('\0')

export function checkSource (source: unknown): void {
  if (isPath(source) || (isObject(source) && Symbol.asyncIterator in source)) return
  throw input.error('The archive', 'a path or a readable stream', source)
}

async function * readRaw (source: ArchiveSource, maxBytes: number, signal: AbortSignal): AsyncGenerator<Buffer> {
  const stream = typeof source === 'string' ? createReadStream(source, { highWaterMark: CHUNK_BYTES }) : source
  // `release` decides whether to destroy the stream, because an HTTP request must stay open for its error response.
  const chunks = stream instanceof Readable ? stream.iterator({ destroyOnReturn: false }) : stream
  let size = 0
  try {
    for await (const chunk of abortable<unknown>(chunks, signal)) {
      if (!(chunk instanceof Uint8Array)) throw input.error('Each chunk of the archive', 'bytes', typeof chunk)
      size += chunk.length
      if (size > maxBytes * ALLOWED_OVERHEAD.ratio + ALLOWED_OVERHEAD.bytes) throw tooLarge(maxBytes)
      yield Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length)
    }
  } catch (cause) {
    if (cause instanceof TenancyError || signal.aborted) throw cause
    throw badArchive(`${typeof source === 'string' ? `the file ${quote(source)}` : 'its stream'} cannot be read`, cause)
  } finally {
    release(stream)
  }
}

async function * gunzip (chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  try {
    // The pipeline destroys its last stream with any error, so the iteration reports it and the callback need not.
    yield * pipeline(chunks, createGunzip({ chunkSize: CHUNK_BYTES }), () => {})
  } catch (cause) {
    const isZlibError = isObject(cause) && typeof cause.code === 'string' && cause.code.startsWith('Z_')
    throw isZlibError ? damaged('its compressed data is cut short or damaged', cause) : cause
  }
}

/** Yields the bytes of the tar file, which is decompressed if it starts as gzip does. */
export async function * readSource (
  source: ArchiveSource,
  maxBytes: number,
  signal: AbortSignal
): AsyncGenerator<Buffer> {
  const raw = readRaw(source, maxBytes, signal)
  try {
    let head = Buffer.alloc(0)
    while (head.length < GZIP_MAGIC.length) {
      const step = await raw.next()
      if (step.done === true) break
      head = Buffer.concat([head, step.value])
    }
    const whole = (async function * () {
      yield head
      yield * raw
    })()
    yield * head.subarray(0, GZIP_MAGIC.length).equals(GZIP_MAGIC) ? gunzip(whole) : whole
  } finally {
    // This is not awaited, because the decompressor may have asked a stalled source for its next chunk.
    raw.return(undefined).catch(() => {})
  }
}
