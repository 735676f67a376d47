// A tenant's files as the entries of an archive. An entry's path is the disk's name, a slash, and the file's key.
import { createHash } from 'node:crypto'
import type { ExportEntry, ImportEntries, ImportEntry, Scope } from '../../core/plugin-api/index.js'
import { forEachLimited } from '../../shared/concurrency.js'
import { hasCode, TenancyError } from '../../shared/errors.js'
import { release } from '../../shared/streams.js'
import { quote } from '../../shared/text.js'
import { checkKey } from './keys.js'
import { LocalDisk } from './local-disk.js'
import type { Mount } from './mount.js'

const FILES_AT_ONCE = 8

async function * listKeys (mount: Mount, scope: Scope): AsyncGenerator<string> {
  try {
    for await (const { key } of mount.driver.list(mount.getFolder(scope), '')) yield key
  } catch (error) {
    throw mount.wrapError('list files', error)
  }
}

/** Another program may have written a file whose key an import would refuse. */
function assertValidKey (mount: Mount, key: string): void {
  try {
    checkKey(key)
  } catch (cause) {
    const problem = `The file ${quote(key)} on the disk "${mount.name}" has a name that is not a valid key`
    throw new TenancyError('TRANSFER_FAILED', `${problem}. Rename or remove it on the disk`, { cause })
  }
}

export async function * exportFiles (mounts: readonly Mount[], scope: Scope): AsyncGenerator<ExportEntry> {
  for (const mount of mounts) {
    for await (const key of listKeys(mount, scope)) {
      assertValidKey(mount, key)
      const file = await mount.attempt('read a file', (driver) => driver.read(mount.getFolder(scope), key))
      // The file may have been deleted since it was listed.
      if (file !== null) yield { path: `${mount.name}/${key}`, content: file.body }
    }
  }
}

function locate (mounts: readonly Mount[], path: string): { mount: Mount, key: string } {
  const [disk, ...names] = path.split('/')
  const mount = mounts.find(({ name }) => name === disk)
  if (mount === undefined) {
    throw new TenancyError(
      'TRANSFER_REFUSED',
      `The archive has files of the disk ${quote(disk)}, which this app lacks. Add it to the storage plugin's disks`
    )
  }
  return { mount, key: checkKey(names.join('/')) }
}

export async function checkFiles (mounts: readonly Mount[], entries: ImportEntries): Promise<void> {
  for await (const { path } of entries) locate(mounts, path)
}

async function isUnchanged (mount: Mount, scope: Scope, key: string, entry: ImportEntry): Promise<boolean> {
  return await mount.attempt('read a file', async (driver) => {
    const file = await driver.read(mount.getFolder(scope), key)
    if (file?.size !== entry.size) {
      release(file?.body)
      return false
    }
    const hash = createHash('sha256')
    for await (const chunk of file.body) hash.update(chunk)
    return hash.digest('hex') === entry.sha256
  })
}

/**
 * Makes the tenant's files equal to the entries. It writes before it deletes, and skips unchanged files, so a disk that
 * refuses writes loses nothing.
 */
export async function importFiles (mounts: readonly Mount[], scope: Scope, entries: ImportEntries): Promise<void> {
  async function write (entry: ImportEntry): Promise<void> {
    const { mount, key } = locate(mounts, entry.path)
    if (!await isUnchanged(mount, scope, key, entry)) await mount.write(scope, key, entry.content)
  }

  // The folders may be what was lost.
  for (const mount of mounts) if (mount.driver instanceof LocalDisk) await mount.createFolder(scope)
  let needsSecondPass = false
  await forEachLimited(entries, FILES_AT_ONCE, async (entry) => await write(entry).catch((error: unknown) => {
    // An old file may have the name of a new folder, or the reverse. It is deleted below.
    if (!hasCode(error, 'INVALID')) throw error
    needsSecondPass = true
  }))
  for (const mount of mounts) {
    await forEachLimited(listKeys(mount, scope), FILES_AT_ONCE, async (key) => {
      if (entries.has(`${mount.name}/${key}`)) return
      await mount.attempt('delete a file', (driver) => driver.delete(mount.getFolder(scope), key))
      // On a file system that ignores letter case, this may have been a new file under its old spelling.
      needsSecondPass ||= mount.driver.path !== undefined
    })
  }
  if (needsSecondPass) await forEachLimited(entries, FILES_AT_ONCE, write)
}
