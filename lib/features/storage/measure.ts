// Adds up the sizes of a tenant's files, for the count of its stored bytes.
import type { Scope } from '../../core/plugin-api/index.js'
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
