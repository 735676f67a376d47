// A template's name is its path from the top of a folder, with forward slashes. Engines see only names, so they
// cannot tell which folder a template came from, and their messages hold no path of the server's.
import { posix } from 'node:path'
import { input, type Checks } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'

const MAX_LENGTH = 1024
const UNSAFE = /[\\\0]|^[a-z]:/i
const FROM_TOP = /^\/|(?:^|\/)\.\.(?:\/|$)/

function isSafe (value: unknown): value is string {
  return typeof value === 'string' && value !== '' && value.length <= MAX_LENGTH && !UNSAFE.test(value)
}

export function outside (name: unknown): TenancyError {
  return new TenancyError('INVALID', `The template ${quote(name)} is outside the folders that this render may use`)
}

export function missing (name: string): TenancyError {
  return new TenancyError(
    'BAD_OPTION',
    `There is no template ${quote(name)}. Add it to the default folder, or correct the name`
  )
}

export function withExtension (name: string, extension: string): string {
  return posix.extname(name) === '' ? name + extension : name
}

/** For a name that code gives: a page, a layout or a declared partial. */
export function parseName (what: string, value: unknown, checks: Checks = input): string {
  if (!isSafe(value) || FROM_TOP.test(value)) {
    throw checks.error(what, 'a relative path such as "mail/welcome", with no "..", backslash or leading slash', value)
  }
  return posix.normalize(value)
}

/**
 * For a name that a template gives. It starts at `folder`, or at the top after a leading slash, and may climb that far.
 */
export function resolveName (reference: unknown, folder: string, extension: string): string {
  if (!isSafe(reference)) throw outside(reference)
  const name = posix.join(reference.startsWith('/') ? '.' : folder, `./${reference}`)
  if (name === '..' || name.startsWith('../')) throw outside(reference)
  return withExtension(name, extension)
}

export function folderOfName (name: string | undefined): string {
  return name === undefined ? '.' : posix.dirname(name)
}

export function isRelative (reference: unknown): boolean {
  return typeof reference === 'string' && /^\.\.?\//.test(reference)
}
