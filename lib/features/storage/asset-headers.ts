import { createHash } from 'node:crypto'
import { posix } from 'node:path'
import mime from 'mime'
import type { ByteRange, FileInfo } from './driver.js'

const SCRIPT = /(?:java|ecma)script|^application\/node$/

/** A Content-Security-Policy under which a document has an origin of its own, runs no script and submits no form. */
export const SANDBOX =
  "sandbox; default-src 'none'; img-src 'self' data:; media-src 'self'; font-src 'self' data:; style-src 'self' " +
  "'unsafe-inline'"

/** The Cache-Control of a response to a signed URL. A cached copy would outlive the URL. */
export const UNCACHED = 'private, no-store'

/**
 * Scripts are served as plain text. The sandbox does not apply to a page that includes the file, but with `nosniff`
 * browsers refuse to run such a type. So an upload cannot satisfy a page's `script-src 'self'`.
 */
export function getContentType (key: string): string {
  const type = mime.getType(posix.extname(key))
  if (type === null || type === 'application/wasm') return 'application/octet-stream'
  if (SCRIPT.test(type)) return 'text/plain; charset=utf-8'
  return type.startsWith('text/') ? `${type}; charset=utf-8` : type
}

/** The ETag covers the folder, so one tenant's cached copy is never valid for another tenant's file at the same URL. */
export function buildEtag (folder: string, file: FileInfo): string {
  return `"${createHash('sha256').update(`${folder}\0${file.version}`).digest('base64url').slice(0, 27)}"`
}

export function isFresh (ifNoneMatch: string | undefined, etag: string): boolean {
  return ifNoneMatch?.split(',').some((item) => ['*', etag, `W/${etag}`].includes(item.trim())) === true
}

/**
 * Returns `undefined` to send the whole file, which HTTP allows as the response to several ranges or a malformed one.
 */
export function parseRange (header: string | undefined, size: number): ByteRange | 'unsatisfiable' | undefined {
  const [, first = '', last = ''] = /^bytes=(\d*)-(\d*)$/i.exec(header ?? '') ?? []
  if (first === '') {
    if (last === '') return undefined
    if (Number(last) === 0) return 'unsatisfiable'
    return size === 0 ? undefined : { start: Math.max(size - Number(last), 0), end: size - 1 }
  }
  const start = Number(first)
  const end = last === '' ? Infinity : Number(last)
  if (end < start) return undefined
  return start >= size ? 'unsatisfiable' : { start, end: Math.min(end, size - 1) }
}
