import type { ProvisionAttempt, Provisioner, Scope, StorageTracker } from '../../core/plugin-api/index.js'
import { checkExportable } from './missing-folders.js'
import type { Mount } from './mount.js'
import { checkFiles, exportFiles, importFiles } from './transfer.js'

export function storageProvisioner (mounts: readonly Mount[], tracker: StorageTracker): Provisioner {
  const created = new WeakMap<ProvisionAttempt, Mount[]>()
  return {
    async provision (scope, attempt) {
      const made: Mount[] = []
      created.set(attempt, made)
      for (const mount of mounts) {
        if (await mount.createFolder(scope)) made.push(mount)
      }
    },
    undo: (scope, attempt) => deleteFolders(created.get(attempt) ?? [], scope),
    purge: (scope) => deleteFolders(mounts, scope),
    export: (scope) => exportFiles(mounts, scope),
    checkExport: (scope) => checkExportable(mounts, scope),
    checkImport: (entries) => checkFiles(mounts, entries),
    import: (scope, entries) => tracker.replaceAll(scope, () => importFiles(mounts, scope, entries))
  }
}

// Tries every disk, even if one is down, and then throws the first error.
async function deleteFolders (mounts: readonly Mount[], scope: Scope): Promise<void> {
  const results = await Promise.allSettled(mounts.map((mount) => mount.deleteFolder(scope)))
  for (const result of results) {
    if (result.status === 'rejected') throw result.reason
  }
}
