import { constants } from 'node:fs'
import { access, stat } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { resolve } from 'node:path'
import { option, REGISTER_OPTIONS } from '../../shared/checks.js'
import { isPath } from './archive/source.js'

export interface TenantTransferOptions {
  /** How long a move keeps the data at the old placement, in milliseconds. Seven days by default. */
  keepSourceFor?: number
  /** An archive that unpacks to more bytes is refused. 16 GiB by default. */
  maxBytes?: number
  /** An archive with more files and directories is refused. 1,000,000 by default. */
  maxEntries?: number
  /** Holds an archive's unpacked data while it is verified and loaded. The system's temporary directory by default. */
  tempDir?: string
}

export type TransferSettings = Readonly<Required<TenantTransferOptions>>

const DAY_MS = 24 * 60 * 60 * 1000

async function checkTempDir (path: unknown): Promise<string> {
  const isUsable = isPath(path) &&
    await access(path, constants.W_OK).then(async () => (await stat(path)).isDirectory(), () => false)
  if (!isUsable) throw option.error('tempDir', 'a directory that this process can write to', path)
  return resolve(path)
}

export async function parseTransferSettings (options: TenantTransferOptions): Promise<TransferSettings> {
  const known = ['keepSourceFor', 'maxBytes', 'maxEntries', 'tempDir', ...REGISTER_OPTIONS]
  option.keys('The options object of the transfer plugin', options, known)
  return {
    keepSourceFor: option.integer('keepSourceFor', options.keepSourceFor ?? 7 * DAY_MS, 0, 36_500 * DAY_MS),
    maxBytes: option.integer('maxBytes', options.maxBytes ?? 16 * 1024 ** 3, 1),
    maxEntries: option.integer('maxEntries', options.maxEntries ?? 1_000_000, 1),
    // The default is not checked, so that an app on a read-only file system still boots.
    tempDir: options.tempDir === undefined ? tmpdir() : await checkTempDir(options.tempDir)
  }
}
