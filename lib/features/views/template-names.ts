// A template's name is its path relative to a template folder, with forward slashes. Engines see only these names, so
// they cannot tell which folder a template came from, and their error messages reveal no path on the server.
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

export function outsideFoldersError (name: unknown): TenancyError {
  return new TenancyError('INVALID', `The template ${quote(name)} is outside the folders that this render may use`)
}

export function missingTemplateError (name: string): TenancyError {
  return new TenancyError(
    'BAD_OPTION',
    `There is no template ${quote(name)}. Add it to the default folder, or correct the name`
  )
}

export function addExtension (name: string, extension: string): string {
  return posix.extname(name) === '' ? name + extension : name
}

/** Validates a name that the app's code gives: of a page, a layout or a declared partial. */
export function parseName (what: string, value: unknown, checks: Checks = input): string {
  if (!isSafe(value) || FROM_TOP.test(value)) {
    throw checks.error(what, 'a relative path such as "mail/welcome", with no "..", backslash or leading slash', value)
  }
  return posix.normalize(value)
}

/**
 * Resolves a name that a template gives, as in an include. It is relative to `folder`, or after a leading slash to the
 * top of the template folder. It may use "..", but not to go above the top.
 */
export function resolveName (reference: unknown, folder: string, extension: string): string {
  if (!isSafe(reference)) throw outsideFoldersError(reference)
  const name = posix.join(reference.startsWith('/') ? '.' : folder, `./${reference}`)
  if (name === '..' || name.startsWith('../')) throw outsideFoldersError(reference)
  return addExtension(name, extension)
}

export function getFolder (name: string | undefined): string {
  return name === undefined ? '.' : posix.dirname(name)
}

export function isRelative (reference: unknown): boolean {
  return typeof reference === 'string' && /^\.\.?\//.test(reference)
}
