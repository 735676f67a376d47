import { TenancyError } from '../../../shared/errors.js'
import { digestChunks, type Chunks, type Digest, type FileSink } from './checksums.js'
import { GzipWriter, MEMBER_BYTES, type Write } from './gzip-writer.js'
import { formatManifestChecksum, MAX_MANIFEST_BYTES, MAX_TABLES, parseManifest, type Manifest } from './manifest.js'
import { MANIFEST_CHECKSUM_PATH, MANIFEST_PATH } from './paths.js'
import { Spool } from './spool.js'
import { BLOCK_BYTES, countPadding, encodeFileHeader } from './tar-headers.js'

/**
 * Writes a .tar.gz. A tar header gives its file's size, which is unknown until the file has been read. So a small file
 * waits in memory, and a large one is compressed into a temporary file, whose gzip members then follow the header's.
 */
export class ArchiveWriter implements FileSink {
  /** The compressed size so far, in bytes. */
  size = 0
  readonly #output: Write
  readonly #gzip: GzipWriter
  readonly #tempDir: string
  readonly #head = Buffer.allocUnsafe(MEMBER_BYTES)
  readonly #time = new Date()

  constructor (output: Write, tempDir: string) {
    this.#output = async (chunk) => {
      this.size += chunk.length
      await output(chunk)
    }
    this.#gzip = new GzipWriter(this.#output)
    this.#tempDir = tempDir
  }

  async add (path: string, content: Chunks): Promise<Digest> {
    let headSize = 0
    let overflow: { spool: Spool, gzip: GzipWriter } | undefined
    try {
      const digest = await digestChunks(content, async (chunk) => {
        if (overflow === undefined && headSize + chunk.length <= this.#head.length) {
          this.#head.set(chunk, headSize)
          headSize += chunk.length
          return
        }
        overflow ??= this.#createOverflow()
        await overflow.gzip.write(chunk)
      })
      await this.#gzip.write(encodeFileHeader(path, digest.size, this.#time))
      await this.#gzip.write(this.#head.subarray(0, headSize))
      if (overflow !== undefined) {
        await this.#gzip.flush()
        await overflow.gzip.flush()
        for await (const chunk of overflow.spool.read()) await this.#output(chunk)
      }
      await this.#gzip.write(Buffer.alloc(countPadding(digest.size)))
      return digest
    } finally {
      await overflow?.spool.close()
    }
  }

  /** The manifest comes last, because it holds the other files' checksums. */
  async finish (manifest: Manifest): Promise<void> {
    const json = Buffer.from(`${JSON.stringify(manifest, null, 2)}\n`)
    if (json.length > MAX_MANIFEST_BYTES || manifest.tableFiles.length > MAX_TABLES) {
      throw new TenancyError(
        'TRANSFER_REFUSED',
        `The tenant has too many tables. An archive holds ${MAX_TABLES}, in a manifest of ${MAX_MANIFEST_BYTES} bytes`
      )
    }
    // An archive that an import would refuse must fail now, and not on the day that it is needed.
    parseManifest(json)
    await this.add(MANIFEST_PATH, [json])
    await this.add(MANIFEST_CHECKSUM_PATH, [Buffer.from(formatManifestChecksum(json))])
    await this.#gzip.write(Buffer.alloc(2 * BLOCK_BYTES))
    await this.#gzip.flush()
  }

  #createOverflow (): { spool: Spool, gzip: GzipWriter } {
    const spool = new Spool(this.#tempDir)
    return { spool, gzip: new GzipWriter(async (member) => await spool.append(member)) }
  }
}
