import { quote } from '../../../shared/text.js'
import { badArchive, damaged } from './errors.js'
import { findPathProblem } from './paths.js'
import {
  BLOCK_BYTES, countPadding, decodeBlock, decodeLongName, decodePath, decodePaxRecords, DIRECTORY, FILE, GNU_LONG_NAME,
  PAX_GLOBAL_HEADER, PAX_HEADER, type TarHeader
} from './tar-headers.js'

export interface ArchiveLimits {
  /** The size of the tar file, once it is decompressed. */
  readonly maxBytes: number
  /** Files and directories. */
  readonly maxEntries: number
}

export interface TarFile {
  readonly path: string
  readonly size: number
  /** What is left unread when the next file is asked for is skipped. */
  readonly content: AsyncIterable<Buffer>
}

const MAX_EXTENDED_HEADER_BYTES = 64 * 1024
const MAX_EXTENDED_HEADERS = 4
const MAX_PATH_BYTES = 2048
/** `tar` pads a file with zeros up to its record size, which is 10 kB by default. */
const MAX_TRAILER_BYTES = 4 * 1024 * 1024

const isZeros = (bytes: Buffer): boolean => bytes.equals(Buffer.alloc(bytes.length))

export function tooLarge (maxBytes: number): Error {
  return badArchive(`it unpacks to more than ${maxBytes} bytes. If you trust it, raise the transfer plugin's maxBytes`)
}

/** Reads exact numbers of bytes from chunks of any size. */
class ByteReader {
  position = 0
  readonly #chunks: AsyncIterator<Buffer>
  #rest: Buffer = Buffer.alloc(0)

  constructor (chunks: AsyncIterator<Buffer>) {
    this.#chunks = chunks
  }

  /** Between one and `max` bytes, or `undefined` at the end. */
  async readSome (max: number): Promise<Buffer | undefined> {
    while (this.#rest.length === 0) {
      const step = await this.#chunks.next()
      if (step.done === true) return undefined
      this.#rest = step.value
    }
    const bytes = this.#rest.subarray(0, max)
    this.#rest = this.#rest.subarray(bytes.length)
    this.position += bytes.length
    return bytes
  }

  async * streamUntil (end: number): AsyncGenerator<Buffer> {
    while (this.position < end) yield await this.#readSomeUntil(end)
  }

  async skipUntil (end: number): Promise<void> {
    while (this.position < end) await this.#readSomeUntil(end)
  }

  async read (size: number): Promise<Buffer> {
    const end = this.position + size
    const parts: Buffer[] = []
    while (this.position < end) parts.push(await this.#readSomeUntil(end))
    return Buffer.concat(parts)
  }

  async #readSomeUntil (end: number): Promise<Buffer> {
    const bytes = await this.readSome(end - this.position)
    if (bytes === undefined) throw damaged('it is cut short, or is not a tar file')
    return bytes
  }
}

/** Reads an entry's header, with the extended headers before it. Resolves to `undefined` at the end marker. */
async function readHeader (reader: ByteReader): Promise<TarHeader | undefined> {
  let extended: Partial<TarHeader> = {}
  for (let count = 0; count <= MAX_EXTENDED_HEADERS; count++) {
    const block = await reader.read(BLOCK_BYTES)
    if (block[0] === 0 && isZeros(block)) return undefined
    const { type, path, size } = decodeBlock(block)
    if (type !== PAX_HEADER && type !== PAX_GLOBAL_HEADER && type !== GNU_LONG_NAME) {
      return { type, path: extended.path ?? decodePath(path), size: extended.size ?? size }
    }
    if (size > MAX_EXTENDED_HEADER_BYTES) {
      throw damaged(`it has a header of more than ${MAX_EXTENDED_HEADER_BYTES} bytes`)
    }
    const content = (await reader.read(size + countPadding(size))).subarray(0, size)
    const fields = type === GNU_LONG_NAME ? { path: decodeLongName(content) } : decodePaxRecords(content)
    if (type === PAX_GLOBAL_HEADER && Object.keys(fields).length > 0) throw damaged('it renames or resizes every entry')
    extended = { ...extended, ...fields }
  }
  throw damaged(`it has an entry with more than ${MAX_EXTENDED_HEADERS} extended headers`)
}

/** Reading to the very end also makes gzip verify its last checksum. */
async function readTrailer (reader: ByteReader): Promise<void> {
  const start = reader.position
  let bytes: Buffer | undefined = await reader.read(BLOCK_BYTES)
  for (; bytes !== undefined; bytes = await reader.readSome(MAX_TRAILER_BYTES)) {
    if (!isZeros(bytes) || reader.position - start > MAX_TRAILER_BYTES) throw damaged('it has data after its end')
  }
}

/** Removes the `./` that `tar -C DIRECTORY .` puts before each path, and the slash after a directory's. */
function checkPath ({ type, path: given }: TarHeader): string {
  if (type === DIRECTORY && (given === '.' || given === './')) return ''
  const path = (type === DIRECTORY ? given.replace(/\/$/, '') : given).replace(/^\.\//, '')
  const problem = findPathProblem(path, MAX_PATH_BYTES)
  if (problem !== undefined) throw damaged(`the path ${quote(given)} ${problem}`)
  return path
}

/** Yields the regular files of a tar stream. It skips directories, and refuses every other kind of entry. */
export async function * readTar (chunks: AsyncIterator<Buffer>, limits: ArchiveLimits): AsyncGenerator<TarFile> {
  const reader = new ByteReader(chunks)
  let entries = 0
  for (let header = await readHeader(reader); header !== undefined; header = await readHeader(reader)) {
    const { type, size } = header
    const path = checkPath(header)
    if (type !== FILE && (type !== DIRECTORY || size > 0)) {
      throw damaged(`${quote(path)} is a link, a device or another special file`)
    }
    if (++entries > limits.maxEntries) {
      throw badArchive(
        `it has more than ${limits.maxEntries} entries. If you trust it, raise the transfer plugin's maxEntries`
      )
    }
    const end = reader.position + size
    if (end > limits.maxBytes) throw tooLarge(limits.maxBytes)
    if (type === FILE) yield { path, size, content: reader.streamUntil(end) }
    await reader.skipUntil(end + countPadding(size))
  }
  await readTrailer(reader)
}
