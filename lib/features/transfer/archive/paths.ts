// The paths inside an archive, which are a stored format. They are only ever compared, and never opened as files.
import type { DumpedName } from '../../../core/transfer-types.js'
import { toSafeName } from '../../../shared/names.js'

export const MANIFEST_PATH = 'manifest.json'
export const MANIFEST_CHECKSUM_PATH = 'manifest.sha256'
export const TABLE_PATH = /^tables\/(?:[\w-]{1,40}\/)?[\w-]{1,40}\.csv$/

/** The limit of a provisioner's own path. The folders that the archive puts before it are not counted. */
const MAX_ENTRY_PATH_BYTES = 1024
const FORBIDDEN = /[\p{Cc}\p{Cs}\\]/u
const ABSOLUTE = /^(?:[a-z]:)?\//i
const PROVISIONER_PATH = /^provisioners\/([^/]{1,64})\/(.+)$/s

/** Says why a path is not a plain relative one, if it is not. */
export function findPathProblem (path: string, maxBytes: number = MAX_ENTRY_PATH_BYTES): string | undefined {
  if (Buffer.byteLength(path) > maxBytes) return `is longer than ${maxBytes} bytes`
  if (FORBIDDEN.test(path)) return 'holds a backslash, a control character or broken Unicode'
  if (ABSOLUTE.test(path)) return 'is absolute'
  const hasBadPart = path.split('/').some((name) => name === '' || name === '.' || name === '..')
  return hasBadPart ? 'has a part that is empty, "." or ".."' : undefined
}

/** Different tables get different paths, even on a file system that ignores letter case. */
export function toTablePath ({ schema, name }: DumpedName): string {
  return `tables/${schema === null ? '' : `${toSafeName(schema)}/`}${toSafeName(name)}.csv`
}

export const toProvisionerPath = (provisioner: string, path: string): string => `provisioners/${provisioner}/${path}`

export function parseProvisionerPath (archivePath: string): { provisioner: string, path: string } | undefined {
  const [, provisioner, path] = PROVISIONER_PATH.exec(archivePath) ?? []
  return provisioner === undefined || path === undefined ? undefined : { provisioner, path }
}
