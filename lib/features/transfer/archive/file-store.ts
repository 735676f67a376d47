import type { ImportEntries, ImportEntry } from '../../../core/scope/types.js'
import { digestChunks, type Chunks, type Digest, type FileSink } from './checksums.js'
import { PathSet } from './path-set.js'
import { parseProvisionerPath, toProvisionerPath } from './paths.js'
import { Spool } from './spool.js'

interface StoredFile extends Digest {
  readonly path: string
  /** Its offset in the spool. */
  readonly start: number
}

const NEWLINE = 0x0a

/** The files of an unpacked archive, a clone or a backup, in temporary storage. Add them all before reading any. */
export class FileStore implements FileSink {
  readonly #contents: Spool
  /** A line of JSON for each entry of a provisioner, because there may be too many of those to keep in memory. */
  readonly #index: Spool
  readonly #otherFiles = new Map<string, StoredFile>()
  readonly #paths = new PathSet()

  constructor (tempDir: string) {
    this.#contents = new Spool(tempDir)
    this.#index = new Spool(tempDir)
  }

  has (path: string): boolean {
    return this.#paths.has(path)
  }

  async add (path: string, content: Chunks): Promise<Digest> {
    const start = this.#contents.size
    const digest = await digestChunks(content, async (chunk) => await this.#contents.append(chunk))
    const file: StoredFile = { path, start, ...digest }
    this.#paths.add(path)
    if (parseProvisionerPath(path) === undefined) this.#otherFiles.set(path, file)
    else await this.#index.append(Buffer.from(`${JSON.stringify(file)}\n`))
    return digest
  }

  /** Reads a file that is not a provisioner's entry. */
  read (path: string, signal?: AbortSignal): AsyncIterable<Uint8Array> {
    const file = this.#otherFiles.get(path)
    if (file === undefined) throw new Error(`The file ${path} was never stored`)
    return this.#read(file, signal)
  }

  /** Once the signal aborts, listing the entries and reading their contents throw its reason. */
  listEntries (provisioner: string, signal?: AbortSignal): ImportEntries {
    return {
      has: (path) => this.has(toProvisionerPath(provisioner, path)),
      [Symbol.asyncIterator]: () => this.#listEntries(toProvisionerPath(provisioner, ''), signal)
    }
  }

  async close (): Promise<void> {
    await Promise.all([this.#contents.close(), this.#index.close()])
  }

  async * #listEntries (prefix: string, signal: AbortSignal | undefined): AsyncGenerator<ImportEntry> {
    for await (const line of splitLines(this.#index.read())) {
      signal?.throwIfAborted()
      const file = JSON.parse(line) as StoredFile
      if (!file.path.startsWith(prefix)) continue
      const content = { [Symbol.asyncIterator]: () => this.#read(file, signal) }
      yield { path: file.path.slice(prefix.length), size: file.size, sha256: file.sha256, content }
    }
  }

  async * #read ({ start, size }: StoredFile, signal: AbortSignal | undefined): AsyncGenerator<Uint8Array> {
    for await (const chunk of this.#contents.read(start, size)) {
      signal?.throwIfAborted()
      yield chunk
    }
  }
}

async function * splitLines (chunks: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let rest: Buffer = Buffer.alloc(0)
  for await (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk])
    for (let end = rest.indexOf(NEWLINE); end !== -1; end = rest.indexOf(NEWLINE)) {
      yield rest.toString('utf8', 0, end)
      rest = rest.subarray(end + 1)
    }
  }
}
