import { randomUUID } from 'node:crypto'
import { open, unlink, type FileHandle } from 'node:fs/promises'
import { join } from 'node:path'
import { TenancyError } from '../../../shared/errors.js'

const CHUNK_BYTES = 256 * 1024

function failed (cause: unknown): never {
  throw new TenancyError(
    'TRANSFER_FAILED',
    "A temporary file failed. The transfer plugin's tempDir must be a writable directory with room for the data",
    { cause }
  )
}

/**
 * A temporary file that is appended to and read at any offset. It is opened when first needed and unlinked at once, so
 * not even a killed process leaves a tenant's data behind.
 */
export class Spool {
  readonly #directory: string
  #file: Promise<FileHandle> | undefined
  #isClosed = false
  /** The last bytes, which are not in the file yet. */
  readonly #tail = Buffer.allocUnsafe(CHUNK_BYTES)
  #tailSize = 0
  #fileSize = 0

  constructor (directory: string) {
    this.#directory = directory
  }

  get size (): number {
    return this.#fileSize + this.#tailSize
  }

  /** Wait for one call before making the next. */
  async append (chunk: Uint8Array): Promise<void> {
    if (this.#tailSize + chunk.length > CHUNK_BYTES) {
      await this.#write(this.#tail.subarray(0, this.#tailSize))
      this.#tailSize = 0
    }
    if (chunk.length >= CHUNK_BYTES) return await this.#write(chunk)
    this.#tail.set(chunk, this.#tailSize)
    this.#tailSize += chunk.length
  }

  /** Several reads may run at once, but none while an append does. */
  async * read (start: number = 0, size: number = this.size): AsyncGenerator<Buffer> {
    const end = start + size
    let position = start
    while (position < Math.min(end, this.#fileSize)) {
      const chunk = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, end - position, this.#fileSize - position))
      const { bytesRead } = await (await this.#open()).read(chunk, 0, chunk.length, position).catch(failed)
      if (bytesRead === 0) failed(new Error('The file is shorter than what was written to it'))
      position += bytesRead
      yield chunk.subarray(0, bytesRead)
    }
    if (position < end) yield Buffer.from(this.#tail.subarray(position - this.#fileSize, end - this.#fileSize))
  }

  /** Never throws. */
  async close (): Promise<void> {
    this.#isClosed = true
    await this.#file?.then(async (file) => await file.close()).catch(() => {})
  }

  async #write (chunk: Uint8Array): Promise<void> {
    await (await this.#open()).appendFile(chunk).catch(failed)
    this.#fileSize += chunk.length
  }

  async #open (): Promise<FileHandle> {
    if (this.#isClosed) throw new TenancyError('TRANSFER_FAILED', 'The transfer has ended, so its data is gone')
    this.#file ??= openUnlinked(join(this.#directory, `fastify-tenancy-${randomUUID()}`)).catch(failed)
    return await this.#file
  }
}

async function openUnlinked (path: string): Promise<FileHandle> {
  const file = await open(path, 'ax+', 0o600)
  try {
    await unlink(path)
    return file
  } catch (error) {
    await file.close()
    throw error
  }
}
