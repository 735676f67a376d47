// Synchronous, because most engines ask for an include in the middle of a synchronous render.
import { isUtf8 } from 'node:buffer'
import { readdirSync, readFileSync, realpathSync, statSync } from 'node:fs'
import path from 'node:path'
import { TenancyError } from '../../shared/errors.js'

const ABSENT = ['ENOENT', 'ENOTDIR', 'EISDIR', 'ENAMETOOLONG']

/** Only absence gives `undefined`, so an unreadable template never passes for one that the tenant lacks. */
function unlessAbsent<T> (read: () => T): T | undefined {
  try {
    return read()
  } catch (cause) {
    if (ABSENT.includes((cause as NodeJS.ErrnoException).code ?? '')) return undefined
    throw new TenancyError('STORAGE_FAILED', 'The templates could not be read', { cause })
  }
}

export function isFolder (file: string): boolean {
  return unlessAbsent(() => statSync(file).isDirectory()) === true
}

export function isFile (file: string): boolean {
  return unlessAbsent(() => statSync(file).isFile()) === true
}

export function entriesOf (folder: string): string[] {
  return unlessAbsent(() => readdirSync(folder)) ?? []
}

export function realPathOf (file: string): string {
  return unlessAbsent(() => realpathSync.native(file)) ?? file
}

export function cleanText (text: string): string {
  return text.replace(/^\uFEFF/, '').replaceAll('\r\n', '\n')
}

/**
 * Text loses its byte order mark and its CRLFs. Anything else, which Pug can include through a filter, is left alone.
 */
export function readClean (file: string): Buffer | undefined {
  const bytes = unlessAbsent(() => readFileSync(file))
  return bytes !== undefined && isUtf8(bytes) ? Buffer.from(cleanText(bytes.toString())) : bytes
}

/** True for the folder itself too. */
export function isWithin (folder: string, file: string): boolean {
  const relative = path.relative(folder, file)
  return relative.split(path.sep)[0] !== '..' && !path.isAbsolute(relative)
}
