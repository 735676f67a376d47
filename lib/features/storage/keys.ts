import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'

// Leaves room for the folder within the 1,024 bytes that object stores allow.
const MAX_KEY_BYTES = 768
const MAX_NAME_BYTES = 255
const FORBIDDEN = /[\p{Cc}\p{Cs}\\]/u
const ABSOLUTE = /^(?:[a-z]:)?\//i

// Keys are refused and never normalised, so each file has exactly one key, which is the same on every driver.
function findKeyProblem (text: unknown, isPrefix: boolean): string | undefined {
  if (typeof text !== 'string') return 'it must be a string'
  if (Buffer.byteLength(text) > MAX_KEY_BYTES) return `it is longer than ${MAX_KEY_BYTES} bytes`
  if (FORBIDDEN.test(text)) return 'it holds a backslash, a control character or broken Unicode'
  if (ABSOLUTE.test(text)) return 'it must be a relative path'
  const names = text.split('/')
  if (isPrefix && names.at(-1) === '') names.pop()
  for (const name of names) {
    if (name === '' || name === '.' || name === '..') return 'no part of it may be empty, "." or ".."'
    if (Buffer.byteLength(name) > MAX_NAME_BYTES) return `a part of it is longer than ${MAX_NAME_BYTES} bytes`
  }
  return undefined
}

export function checkKey (key: string): string {
  const problem = findKeyProblem(key, false)
  if (problem !== undefined) throw new TenancyError('INVALID', `The file key ${quote(key)} is refused: ${problem}`)
  return key
}

/** A prefix is a key that may also be empty or end in a slash. */
export function checkPrefix (prefix: string): string {
  const problem = findKeyProblem(prefix, true)
  if (problem !== undefined) throw new TenancyError('INVALID', `The key prefix ${quote(prefix)} is refused: ${problem}`)
  return prefix
}

export function fileNotFound (key: string): TenancyError {
  return new TenancyError('FILE_NOT_FOUND', `There is no file ${quote(key)}`)
}
