import { randomUUID } from 'node:crypto'
import { open, realpath, rename, rm, stat } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import type { Writable } from 'node:stream'
import { finished } from 'node:stream/promises'
import { input, isObject } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import { untilAborted } from '../abort.js'
import type { ArchiveDestination } from '../types.js'
import type { Write } from './gzip-writer.js'
import { isPath } from './source.js'

type Producer<T> = (write: Write) => Promise<T>

/** An HTTP response is no instance of `Writable`. */
export function isWritable (value: unknown): value is Writable {
  return isObject(value) && ['write', 'end', 'on', 'destroy'].every((method) => typeof value[method] === 'function')
}

export async function checkDestination (destination: unknown): Promise<void> {
  if (isWritable(destination)) return
  if (!isPath(destination)) throw input.error('The destination', 'a path or a writable stream', destination)
  const [existing, parent] = await Promise.all(
    [destination, dirname(destination)].map(async (path) => await stat(path).catch(() => undefined))
  )
  // The rename would put a regular file in the place of a device or a pipe.
  if (existing?.isFile() === false || /[/\\]$/.test(destination)) {
    throw input.error('The destination', 'the path of a regular file, and not of a directory or a device', destination)
  }
  if (parent?.isDirectory() !== true) throw input.error('The destination', 'in a directory that exists', destination)
}

/** The file appears only once it is complete and on disk. Until then, an older file at the path stays as it is. */
async function writeToPath<T> (given: string, signal: AbortSignal | undefined, produce: Producer<T>): Promise<T> {
  function failed (cause: unknown): never {
    throw new TenancyError('TRANSFER_FAILED', `The archive could not be written to ${quote(given)}`, { cause })
  }
  const path = await realpath(given).catch(() => resolve(given))
  const partial = join(dirname(path), `.fastify-tenancy-${randomUUID()}.partial`)
  const file = await open(partial, 'ax', 0o600).catch(failed)
  try {
    const result = await produce(async (chunk) => {
      signal?.throwIfAborted()
      await file.appendFile(chunk).catch(failed)
    })
    await file.sync().catch(failed)
    await file.close().catch(failed)
    signal?.throwIfAborted()
    await rename(partial, path).catch(failed)
    // Windows and some network file systems cannot sync a directory.
    await open(dirname(path)).then((directory) => directory.sync().finally(() => directory.close())).catch(() => {})
    return result
  } catch (error) {
    await file.close().catch(() => {})
    await rm(partial, { force: true })
    throw error
  }
}

async function writeToStream<T> (stream: Writable, signal: AbortSignal | undefined, produce: Producer<T>): Promise<T> {
  // A stream that is destroyed may never call back for a write, so each wait also ends when this aborts.
  const stopped = new AbortController()
  const fail = (cause: unknown): void =>
    stopped.abort(new TenancyError('TRANSFER_FAILED', 'The stream failed before the archive was complete', { cause }))
  const onAbort = (): void => stopped.abort(signal?.reason)
  const ended = finished(stream, { readable: false }).catch(fail)
  signal?.throwIfAborted()
  signal?.addEventListener('abort', onAbort)
  try {
    const result = await produce(async (chunk) => {
      stopped.signal.throwIfAborted()
      const written = new Promise<void>((resolve) => stream.write(chunk, (error) => error ? fail(error) : resolve()))
      await untilAborted(written, stopped.signal)
    })
    stream.end()
    await untilAborted(ended, stopped.signal)
    return result
  } finally {
    signal?.removeEventListener('abort', onAbort)
  }
}

/** Stores what `produce` writes. A stream is ended on success. After a failure, the caller must destroy it. */
export async function writeTo<T> (
  destination: ArchiveDestination,
  signal: AbortSignal | undefined,
  produce: Producer<T>
): Promise<T> {
  return typeof destination === 'string'
    ? await writeToPath(destination, signal, produce)
    : await writeToStream(destination, signal, produce)
}
