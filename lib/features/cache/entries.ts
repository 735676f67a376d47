import { deserialize, serialize } from 'node:v8'
import { input } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'

export interface CacheSetOptions {
  /** In milliseconds. Without it, the entry stays until it is deleted or evicted. */
  ttl?: number
  tags?: readonly string[]
}

export interface EntryOptions {
  readonly ttl: number | undefined
  readonly tags: readonly string[]
}

const MAX_KEY = 1024
const MAX_TAGS = 64
/** A hundred years. */
export const MAX_TTL = 3_155_760_000_000

/** Keys are taken as they are: `a` and `A ` are two keys. */
export function checkKey (name: string, key: unknown): string {
  if (typeof key === 'string' && key !== '' && key.length <= MAX_KEY && key.isWellFormed()) return key
  throw input.error(name, `text of 1 to ${MAX_KEY} characters`, key)
}

export function checkOptions (options: CacheSetOptions): EntryOptions {
  input.keys('The options of a cache entry', options, ['ttl', 'tags'])
  const { ttl, tags } = options
  return {
    ttl:
      ttl === undefined
        ? undefined
        : input.integer('ttl, in milliseconds,', typeof ttl === 'number' ? Math.ceil(ttl) : ttl, 1, MAX_TTL),
    tags: tags === undefined ? [] : checkTags(tags)
  }
}

function checkTags (tags: unknown): string[] {
  const checked = new Set<string>()
  // `forEach` skips the gaps of a sparse array, where `map` would leave them in unchecked.
  input.array('tags', tags, MAX_TAGS).forEach((tag) => checked.add(checkKey('A tag', tag)))
  return [...checked]
}

/** Serialises in V8's format, which carries its own version, and keeps dates, maps, sets, bigints and buffers. */
export function encode (value: unknown, maxBytes: number): Buffer {
  if (value === undefined) {
    throw new TenancyError(
      'INVALID',
      'undefined cannot be cached, because it means a miss. Cache null, or delete the key'
    )
  }
  const tooLarge = (): TenancyError =>
    new TenancyError('INVALID', `The value is too large to cache. The limit is ${maxBytes} bytes`)
  if ((typeof value === 'string' || value instanceof Uint8Array) && value.length > maxBytes) throw tooLarge()
  let bytes: Buffer
  try {
    bytes = serialize(value)
  } catch (cause) {
    throw new TenancyError(
      'INVALID',
      'The value cannot be cached, because it holds something that cannot be copied, such as a function',
      { cause }
    )
  }
  if (bytes.length > maxBytes) throw tooLarge()
  return bytes
}

export function decode<T> (bytes: Buffer): T {
  // Buffers in the result share the input's memory. So the input is copied first, into memory outside Node's buffer
  // pool.
  return deserialize(new Uint8Array(bytes))
}
