// Reads a migration's file as text, and finds positions in that text.
import { readFile, stat } from 'node:fs/promises'
import type { TenancyError } from '../../../shared/errors.js'
import { badMigrations, fileProblem } from '../problems.js'

/** Files are limited in size because a statement's tokens take many times the memory of its text. */
const MAX_MEBIBYTES = 8

/** `problem` continues a sentence that starts with the path. */
export function badFile (path: string, problem: string, cause?: unknown): TenancyError {
  return badMigrations([fileProblem(path, problem)], cause)
}

export function getErrorCode (error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException).code
}

export function getLineNumber (text: string, offset: number): number {
  let line = 1
  for (let at = text.indexOf('\n'); at !== -1 && at < offset; at = text.indexOf('\n', at + 1)) line++
  return line
}

/** Whether only spaces and tabs stand before the offset in its line. */
export function startsLine (text: string, offset: number): boolean {
  let at = offset
  while (text[at - 1] === ' ' || text[at - 1] === '\t') at--
  return at === 0 || text[at - 1] === '\n'
}

/** Removes everything but the line ends, so that what follows the text keeps its line numbers. */
export function blankOut (text: string): string {
  return text.replace(/[^\n]+/g, '')
}

function detectEncoding (bytes: Buffer): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le'
  return bytes[0] === 0xfe && bytes[1] === 0xff ? 'utf-16be' : 'utf-8'
}

function decode (path: string, bytes: Buffer): string {
  const encoding = detectEncoding(bytes)
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes)
  } catch (error) {
    const lossy = new TextDecoder(encoding).decode(bytes)
    const line = getLineNumber(lossy, lossy.indexOf('\ufffd'))
    throw badFile(path, `is not valid ${encoding.toUpperCase()} at line ${line}. Save it as UTF-8`, error)
  }
}

/** Returns the same text however an editor or a checkout saved the file: no byte-order mark, and LF line ends. */
export async function readText (path: string): Promise<string> {
  const throwUnreadable = (error: unknown): never => {
    const problem = `cannot be read (${getErrorCode(error)}). Check that it exists and that this user may read it`
    throw badFile(path, problem, error)
  }
  const stats = await stat(path).catch(throwUnreadable)
  if (!stats.isFile()) throw badFile(path, 'is not a file. Rename or remove it')
  if (stats.size > MAX_MEBIBYTES * 2 ** 20) {
    throw badFile(path, `is over the limit of ${MAX_MEBIBYTES} MiB. Split it, or load its data with a seed`)
  }
  const text = decode(path, await readFile(path).catch(throwUnreadable))
    .replace(/^\ufeff+/, '')
    .replace(/\r\r\n|\r\n?/g, '\n')
  if (text.includes('\0')) {
    const line = getLineNumber(text, text.indexOf('\0'))
    throw badFile(
      path,
      `has a NUL character at line ${line}, as UTF-32 and UTF-16 with no byte-order mark do. Save it as UTF-8`
    )
  }
  return text
}
