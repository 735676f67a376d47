import {
  getTenantHandle,
  type ProvisionAttempt,
  type Provisioner,
  type TenantHandle
} from '../../core/plugin-api/index.js'
import type { Connection } from './connection.js'

export function redisProvisioner (connections: readonly Connection[]): Provisioner {
  const handles = new WeakMap<ProvisionAttempt, TenantHandle>()

  // Tries every connection, even if one server is down, and then throws the first error.
  async function onEach (work: (connection: Connection) => Promise<void>): Promise<void> {
    for (const result of await Promise.allSettled(connections.map(work))) {
      if (result.status === 'rejected') throw result.reason
    }
  }

  return {
    provision (scope, attempt) {
      handles.set(attempt, getTenantHandle(scope))
    },
    async undo (scope, attempt) {
      const handle = handles.get(attempt)
      if (handle !== undefined) await onEach((connection) => connection.undo(scope, handle))
    },
    purge: (scope) => onEach((connection) => connection.removeKeys(scope))
  }
}
