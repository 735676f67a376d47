import { posix } from 'node:path'
import { input } from '../../shared/checks.js'
import type { UrlTerms } from './driver.js'

// S3 counts in seconds and allows a week. Every disk has these limits, so that a change of driver breaks no call.
const MIN_EXPIRES_IN = 1000
const MAX_EXPIRES_IN = 7 * 24 * 3_600_000
const FILE_NAME = /^[^\p{Cc}\p{Cs}/\\]{1,255}$/u

export interface SignedUrlOptions {
  /** In milliseconds, from one second to seven days. */
  expiresIn: number
  /** `true` makes a browser save the file under the last part of its key, and a string under that name. */
  download?: boolean | string
}

/** The name to save the file under, if it is to be saved. */
function parseDownloadName (key: string, download: unknown = false): string | undefined {
  if (typeof download === 'boolean') return download ? posix.basename(key) : undefined
  if (typeof download === 'string' && FILE_NAME.test(download)) return download
  throw input.error('download', 'a boolean, or a file name of up to 255 characters with no slash', download)
}

function formatAttachment (name: string): string {
  const plain = name.replace(/[^ -~]|["%]/gu, '_')
  if (plain === name) return `attachment; filename="${name}"`
  const exact = encodeURIComponent(name).replace(/['()*]/g, (character) => `%${character.charCodeAt(0).toString(16)}`)
  return `attachment; filename="${plain}"; filename*=UTF-8''${exact}`
}

export function parseUrlTerms (key: string, options: SignedUrlOptions): UrlTerms {
  input.keys('The options object of signedUrl', options, ['expiresIn', 'download'])
  const expiresIn = input.integer('expiresIn, in milliseconds,', options.expiresIn, MIN_EXPIRES_IN, MAX_EXPIRES_IN)
  const name = parseDownloadName(key, options.download)
  return { expiresIn, disposition: name === undefined ? undefined : formatAttachment(name) }
}
