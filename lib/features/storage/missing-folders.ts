// A missing folder looks like an empty one. Without these checks, a process that lacks the volume would find no files.
import { stat } from 'node:fs/promises'
import { join } from 'node:path'
import type { Scope } from '../../core/plugin-api/index.js'
import { TenancyError } from '../../shared/errors.js'
import { LocalDisk } from './local-disk.js'
import { nullIfMissing } from './local-paths.js'
import type { Mount } from './mount.js'

/**
 * Names one of the tenant's folders on local disks, if none of them exists. One folder is enough, because a disk may be
 * newer than the tenant.
 */
async function findMissingFolder (mounts: readonly Mount[], scope: Scope): Promise<string | undefined> {
  const folders = mounts.flatMap((mount) =>
    mount.driver instanceof LocalDisk ? { root: mount.driver.root, path: mount.getFolder(scope) } : [])
  const found = await Promise.all(folders.map(({ root, path }) => stat(join(root, path)).catch(nullIfMissing)))
  return found.some((each) => each !== null) ? undefined : folders[0]?.path
}

function describeMissing (folder: string, consequence: string): string {
  return `The tenant's folders are not under the storage root, so its files ${consequence}. Mount the volume, or run ` +
    `this where a relative root leads to it. If the tenant has no files, create ${folder} under the root`
}

export async function checkMeasurable (mounts: readonly Mount[], scope: Scope): Promise<void> {
  const missing = await findMissingFolder(mounts, scope)
  if (missing !== undefined) throw new TenancyError('STORAGE_FAILED', describeMissing(missing, 'cannot be counted'))
}

/** Restoring an export that lacks the files would delete them all. */
export async function checkExportable (mounts: readonly Mount[], scope: Scope): Promise<void> {
  const missing = await findMissingFolder(mounts, scope)
  if (missing !== undefined) throw new TenancyError('TRANSFER_REFUSED', describeMissing(missing, 'would be missing'))
}
