// File system access for templates. It is synchronous, because most engines load includes during a synchronous render.
import { isUtf8 } from 'node:buffer'
import { readdirSync, readFileSync, realpathSync, statSync } from 'node:fs'
import path from 'node:path'
import { TenancyError } from '../../shared/errors.js'

const MISSING_CODES = ['ENOENT', 'ENOTDIR', 'EISDIR', 'ENAMETOOLONG']

/**
 * Returns `undefined` only if the file does not exist. Other errors throw, so that an unreadable template of a tenant's
 * is never silently replaced by the default one.
 */
function ignoreMissing<T> (read: () => T): T | undefined {
  try {
    return read()
  } catch (cause) {
    if (MISSING_CODES.includes((cause as NodeJS.ErrnoException).code ?? '')) return undefined
    throw new TenancyError('STORAGE_FAILED', 'The templates could not be read', { cause })
  }
}

export function isFolder (file: string): boolean {
  return ignoreMissing(() => statSync(file).isDirectory()) === true
}

export function isFile (file: string): boolean {
  return ignoreMissing(() => statSync(file).isFile()) === true
}

export function listEntries (folder: string): string[] {
  return ignoreMissing(() => readdirSync(folder)) ?? []
}

export function toRealPath (file: string): string {
  return ignoreMissing(() => realpathSync.native(file)) ?? file
}

export function normalizeText (text: string): string {
  return text.replace(/^\uFEFF/, '').replaceAll('\r\n', '\n')
}

/**
 * Reads a file. UTF-8 text loses its byte order mark, and CRLF becomes LF. Binary files, which Pug can include through
 * a filter, are unchanged.
 */
export function readNormalized (file: string): Buffer | undefined {
  const bytes = ignoreMissing(() => readFileSync(file))
  return bytes !== undefined && isUtf8(bytes) ? Buffer.from(normalizeText(bytes.toString())) : bytes
}

/** Whether `file` is inside `folder`, or is that folder. */
export function isWithin (folder: string, file: string): boolean {
  const relative = path.relative(folder, file)
  return relative.split(path.sep)[0] !== '..' && !path.isAbsolute(relative)
}
