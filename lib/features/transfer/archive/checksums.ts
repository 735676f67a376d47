import { createHash } from 'node:crypto'

export type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>

export interface Digest {
  /** In bytes. */
  readonly size: number
  /** In hexadecimal. */
  readonly sha256: string
}

/** Where an export puts its files: an archive, or temporary storage. Add one file at a time. */
export interface FileSink {
  add (path: string, content: Chunks): Promise<Digest>
}

/** What a manifest says about all the entries of one provisioner. */
export interface EntriesDigest {
  readonly entries: number
  readonly size: number
  readonly checksum: string
}

export const sha256 = (content: string | Uint8Array): string => createHash('sha256').update(content).digest('hex')

/** Passes each chunk to `write`, and measures the whole. */
export async function digestChunks (content: Chunks, write: (chunk: Uint8Array) => Promise<void>): Promise<Digest> {
  const hash = createHash('sha256')
  let size = 0
  for await (const chunk of content) {
    hash.update(chunk)
    size += chunk.length
    await write(chunk)
  }
  return { size, sha256: hash.digest('hex') }
}

/**
 * One checksum of any number of entries, so that the manifest does not grow with them. It is the sum, modulo 2^256, of
 * the SHA-256 of each entry's `SHA256  PATH`. A sum does not depend on the order, which `tar` changes when it repacks.
 */
export class EntriesChecksum {
  #entries = 0
  #size = 0
  #sum = 0n

  add (path: string, digest: Digest): void {
    this.#entries++
    this.#size += digest.size
    this.#sum = BigInt.asUintN(256, this.#sum + BigInt(`0x${sha256(`${digest.sha256}  ${path}`)}`))
  }

  digest (): EntriesDigest {
    return { entries: this.#entries, size: this.#size, checksum: this.#sum.toString(16).padStart(64, '0') }
  }
}
