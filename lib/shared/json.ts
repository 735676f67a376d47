import { input, isObject } from './checks.js'
import { TenancyError } from './errors.js'
import { printable } from './text.js'

const MAX_DATA_BYTES = 65_536
const MAX_DEPTH = 32

type Data = Record<string, unknown>

const tooLarge = (name: string): TenancyError =>
  new TenancyError('INVALID', `${name} is too large. The limit is ${MAX_DATA_BYTES} bytes of JSON`)

function assertFits (name: string, value: unknown): void {
  if (Buffer.byteLength(JSON.stringify(value)) > MAX_DATA_BYTES) throw tooLarge(name)
}

/** Copies a value, and refuses what JSON or a store would drop or alter. A date becomes its ISO text. */
export function copyJson (name: string, root: unknown): unknown {
  // A lower bound of the size, so that a huge value is refused before it is walked.
  let remaining = MAX_DATA_BYTES

  function copy (value: unknown, path: string, depth: number): unknown {
    remaining -= typeof value === 'string' ? value.length : 1
    if (remaining < 0) throw tooLarge(name)
    if (depth > MAX_DEPTH) {
      throw new TenancyError('INVALID', `${name} is circular, or nested more than ${MAX_DEPTH} deep`)
    }
    if (value === null || typeof value === 'boolean' || Number.isFinite(value)) return value
    if (typeof value === 'string' && value.isWellFormed() && !value.includes('\0')) return value
    if (value instanceof Date && !Number.isNaN(value.getTime())) return value.toISOString()
    if (Array.isArray(value)) return Array.from(value, (item, index) => copy(item, `${path}[${index}]`, depth + 1))
    if (!isPlain(value)) {
      throw input.error(printable(path.slice(0, 200)), 'plain JSON, with no NUL or lone surrogate in its text', value)
    }

    const result: Data = {}
    for (const [key, item] of Object.entries(value)) {
      if (key === '__proto__') throw new TenancyError('INVALID', `${name} may not have the key "__proto__"`)
      if (item !== undefined) {
        result[copy(key, `A key of ${path}`, depth) as string] = copy(item, `${path}.${key}`, depth + 1)
      }
    }
    return result
  }

  const result = copy(root, name, 0)
  assertFits(name, result)
  return result
}

function isPlain (value: unknown): value is Data {
  if (!isObject(value)) return false
  // Parsers of forms and query strings make objects whose prototype is an empty object with no prototype.
  const prototype: unknown = Object.getPrototypeOf(value)
  return prototype === null || Object.getPrototypeOf(prototype) === null
}

export function parseData (value: unknown): Data {
  if (!isPlain(value)) throw input.error('data', 'a plain object', value)
  return copyJson('data', value) as Data
}

/** Merges a patch key by key at the top level. `null` removes a key. */
export function mergeData (data: Readonly<Data>, patch: Data): Data {
  const merged = Object.fromEntries(Object.entries({ ...data, ...patch }).filter(([key]) => patch[key] !== null))
  assertFits('data', merged)
  return merged
}

export function deepFreeze<T> (value: T): T {
  if (typeof value === 'object' && value !== null) {
    for (const item of Object.values(value)) deepFreeze(item)
    Object.freeze(value)
  }
  return value
}
