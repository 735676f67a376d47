import { readFile, stat } from 'node:fs/promises'
import type { TenancyError } from '../../../shared/errors.js'
import { badMigrations, fileProblem } from '../problems.js'

// One statement's tokens take many times the memory of its text.
const MAX_MEBIBYTES = 8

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

/** Only the line ends of the text, so that what follows it keeps its line numbers. */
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
    throw badFile(
      path,
      `is not valid ${encoding.toUpperCase()} at line ${getLineNumber(lossy, lossy.indexOf('\ufffd'))}. Save it as UTF-8`,
      error
    )
  }
}

/** The same text however an editor or a checkout saved it: no byte-order mark, and LF line ends. */
export async function readText (path: string): Promise<string> {
  const throwUnreadable = (error: unknown): never => {
    throw badFile(
      path,
      `cannot be read (${getErrorCode(error)}). Check that it exists and that this user may read it`,
      error
    )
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
    throw badFile(
      path,
      `has a NUL character at line ${getLineNumber(text, text.indexOf('\0'))}, as UTF-32 and UTF-16 with no byte-order ` +
        'mark do. Save it as UTF-8'
    )
  }
  return text
}
