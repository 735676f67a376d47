// Adds up the sizes of a tenant's files, for the count of its stored bytes.
import { stat } from 'node:fs/promises'
import { join } from 'node:path'
import type { Scope } from '../../core/plugin-api/index.js'
import { TenancyError } from '../../shared/errors.js'
import { LocalDisk } from './local-disk.js'
import { nullIfMissing } from './local-paths.js'
import type { Mount } from './mount.js'

export async function measureFiles (mounts: readonly Mount[], scope: Scope): Promise<number> {
  let bytes = 0
  for (const mount of mounts) {
    await mount.attempt('list files', async (driver) => {
      for await (const { size } of driver.list(mount.getFolder(scope), '')) bytes += size
    })
  }
  return bytes
}

/**
 * Names one of the tenant's folders on local disks, if none of them exists. One folder is enough, because a disk may be
 * newer than the tenant.
 */
export async function findMissingFolder (mounts: readonly Mount[], scope: Scope): Promise<string | undefined> {
  const folders = mounts.flatMap((mount) =>
    mount.driver instanceof LocalDisk ? { root: mount.driver.root, path: mount.getFolder(scope) } : [])
  const found = await Promise.all(folders.map(({ root, path }) => stat(join(root, path)).catch(nullIfMissing)))
  return found.some((each) => each !== null) ? undefined : folders[0]?.path
}

/** A missing folder looks like an empty one, so a command that runs without the volume would count no bytes. */
export async function checkMeasurable (mounts: readonly Mount[], scope: Scope): Promise<void> {
  const missing = await findMissingFolder(mounts, scope)
  if (missing === undefined) return
  throw new TenancyError(
    'STORAGE_FAILED',
    "The tenant's folders are not under the storage root, so its files cannot be counted. Mount the volume, or run " +
      `this where a relative root leads to it. If the tenant has no files, create ${missing} under the root`
  )
}
