import type { ProvisionAttempt, Provisioner, Scope } from '../../core/plugin-api/index.js'
import type { Mount } from './mount.js'

export function storageProvisioner (mounts: readonly Mount[]): Provisioner {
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
    purge: (scope) => deleteFolders(mounts, scope)
  }
}

// Tries every disk, even if one is down, and then throws the first error.
async function deleteFolders (mounts: readonly Mount[], scope: Scope): Promise<void> {
  const results = await Promise.allSettled(mounts.map((mount) => mount.deleteFolder(scope)))
  for (const result of results) {
    if (result.status === 'rejected') throw result.reason
  }
}
