import { promisify } from 'node:util'
import { constants, gzip } from 'node:zlib'

export type Write = (chunk: Uint8Array) => Promise<void>

export const MEMBER_BYTES = 1024 * 1024
/** Node has four threads for compression and file access together. */
const MEMBERS_AT_ONCE = 2

const compress = promisify(gzip)

/**
 * Compresses each megabyte as a gzip member of its own, on other threads, while the caller produces the next. Gzip
 * members that follow each other decompress as one stream.
 */
export class GzipWriter {
  readonly #output: Write
  readonly #compressing: Array<{ readonly input: Buffer, readonly member: Promise<Buffer> }> = []
  /** Input buffers are used again, since the garbage collector is slow to free memory outside the heap. */
  readonly #spare: Buffer[] = []
  #input: Buffer | undefined
  #size = 0

  constructor (output: Write) {
    this.#output = output
  }

  /** Copies the chunk. Wait for one call before making the next. */
  async write (chunk: Uint8Array): Promise<void> {
    for (let offset = 0; offset < chunk.length;) {
      const part = chunk.subarray(offset, offset + MEMBER_BYTES - this.#size)
      this.#input ??= this.#spare.pop() ?? Buffer.allocUnsafe(MEMBER_BYTES)
      this.#input.set(part, this.#size)
      this.#size += part.length
      offset += part.length
      if (this.#size === MEMBER_BYTES) await this.#endMember(MEMBERS_AT_ONCE)
    }
  }

  /** Ends the current member, and writes everything out. */
  async flush (): Promise<void> {
    await this.#endMember(0)
  }

  async #endMember (maxCompressing: number): Promise<void> {
    if (this.#input !== undefined) {
      const options = { level: constants.Z_BEST_SPEED, chunkSize: MEMBER_BYTES / 2 }
      const member = compress(this.#input.subarray(0, this.#size), options)
      // A failure is reported when the member's turn comes, unless the export has failed by then.
      member.catch(() => {})
      this.#compressing.push({ input: this.#input, member })
      this.#input = undefined
      this.#size = 0
    }
    for (const { input, member } of this.#compressing.splice(0, this.#compressing.length - maxCompressing)) {
      await this.#output(await member)
      this.#spare.push(input)
    }
  }
}
