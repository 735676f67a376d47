// The headers of a tar file. It writes the POSIX formats ustar and pax, and also reads what GNU tar writes by default.
import { damaged } from './errors.js'

export const BLOCK_BYTES = 512

export const FILE = '0'
export const DIRECTORY = '5'
export const PAX_HEADER = 'x'
export const PAX_GLOBAL_HEADER = 'g'
export const GNU_LONG_NAME = 'L'

export interface TarHeader {
  readonly type: string
  readonly path: string
  readonly size: number
}

/** The offset and the end of each field. */
const FIELDS = {
  name: [0, 100],
  mode: [100, 108],
  uid: [108, 116],
  gid: [116, 124],
  size: [124, 136],
  mtime: [136, 148],
  checksum: [148, 156],
  type: [156, 157],
  magic: [257, 265],
  prefix: [345, 500]
} as const
const USTAR_MAGIC = 'ustar\x0000'
const MAX_USTAR_SIZE = 8 ** 11 - 1
const FITS_USTAR_NAME = /^[ -~]{1,100}$/
const SPACE = 0x20
const BASE_256_MARK = 0x80

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })
const getField = (block: Buffer, name: keyof typeof FIELDS): Buffer => block.subarray(...FIELDS[name])

/** How many zero bytes follow content of this size. */
export const countPadding = (size: number): number => (BLOCK_BYTES - size % BLOCK_BYTES) % BLOCK_BYTES

/** The sum of a header's bytes, with its checksum field counted as spaces. */
function sumBytes (block: Buffer): number {
  const [start, end] = FIELDS.checksum
  let sum = 0
  for (let index = 0; index < BLOCK_BYTES; index++) sum += index >= start && index < end ? SPACE : block[index] ?? 0
  return sum
}

function encodeBlock ({ type, path, size }: TarHeader, time: Date): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES)
  function writeOctal (name: keyof typeof FIELDS, value: number): void {
    const field = getField(block, name)
    field.write(value.toString(8).padStart(field.length - 1, '0'))
  }
  getField(block, 'name').write(path)
  getField(block, 'type').write(type)
  getField(block, 'magic').write(USTAR_MAGIC)
  writeOctal('mode', 0o600)
  writeOctal('uid', 0)
  writeOctal('gid', 0)
  writeOctal('size', size)
  writeOctal('mtime', Math.floor(time.getTime() / 1000))
  writeOctal('checksum', sumBytes(block))
  return block
}

/** A record starts with its own length in bytes, which includes the digits of that length. */
function encodePaxRecord (key: string, value: string | number): string {
  const rest = ` ${key}=${value}\n`
  const restBytes = Buffer.byteLength(rest)
  const digits = String(restBytes + String(restBytes).length).length
  return `${restBytes + digits}${rest}`
}

/** Everything that comes before a file's content. A pax header is added if ustar cannot hold the path or the size. */
export function encodeFileHeader (path: string, size: number, time: Date): Buffer {
  const isLarge = size > MAX_USTAR_SIZE
  if (!isLarge && FITS_USTAR_NAME.test(path)) return encodeBlock({ type: FILE, path, size }, time)
  const records = Buffer.from(encodePaxRecord('path', path) + (isLarge ? encodePaxRecord('size', size) : ''))
  return Buffer.concat([
    encodeBlock({ type: PAX_HEADER, path: 'PaxHeader', size: records.length }, time),
    records,
    Buffer.alloc(countPadding(records.length)),
    encodeBlock({ type: FILE, path: path.replace(/[^ -~]/g, '_').slice(0, 100), size: isLarge ? 0 : size }, time)
  ])
}

function cutAtNul (bytes: Buffer): Buffer {
  const end = bytes.indexOf(0)
  return end === -1 ? bytes : bytes.subarray(0, end)
}

export function decodePath (bytes: Buffer): string {
  try {
    return utf8.decode(bytes)
  } catch {
    throw damaged('it has a path that is not UTF-8')
  }
}

export const decodeLongName = (content: Buffer): string => decodePath(cutAtNul(content))

/** `NaN` if the field holds no number. GNU tar writes a size of 8 GB or more in base 256. */
function decodeNumber (field: Buffer): number {
  if (field[0] === BASE_256_MARK) return Number(`0x${field.toString('hex', 1)}`)
  const digits = cutAtNul(field).toString('latin1').trim()
  return /^[0-7]+$/.test(digits) ? parseInt(digits, 8) : NaN
}

/** The path stays bytes, because it may be cut in the middle of a character if an earlier header has the whole path. */
export function decodeBlock (block: Buffer): { type: string, path: Buffer, size: number } {
  const size = decodeNumber(getField(block, 'size'))
  if (decodeNumber(getField(block, 'checksum')) !== sumBytes(block) || !Number.isSafeInteger(size)) {
    throw damaged('it is not a tar file, or one of its headers is damaged')
  }
  const name = cutAtNul(getField(block, 'name'))
  const prefix = cutAtNul(getField(block, 'prefix'))
  const hasPrefix = prefix.length > 0 && getField(block, 'magic').toString('latin1') === USTAR_MAGIC
  return {
    type: cutAtNul(getField(block, 'type')).toString('latin1') || FILE,
    path: hasPrefix ? Buffer.concat([prefix, Buffer.from('/'), name]) : name,
    size
  }
}

/** Reads the path and the size from a pax header. Its other records, such as times and owners, do not matter here. */
export function decodePaxRecords (content: Buffer): { path?: string, size?: number } {
  const found: { path?: string, size?: number } = {}
  const text = content.toString('latin1')
  const recordStart = /(\d{1,9}) ([^=]+)=/y
  for (let start = 0; start < content.length;) {
    recordStart.lastIndex = start
    const [head = '', length, key] = recordStart.exec(text) ?? []
    const end = start + Number(length)
    if (text[end - 1] !== '\n' || end <= start + head.length) throw damaged('one of its pax headers is damaged')
    const value = content.subarray(start + head.length, end - 1)
    if (key === 'path') found.path = decodePath(value)
    if (key === 'size') found.size = /^\d{1,15}$/.test(value.toString('latin1')) ? Number(value.toString()) : NaN
    start = end
  }
  if (Number.isNaN(found.size)) throw damaged('one of its pax headers is damaged')
  return found
}
