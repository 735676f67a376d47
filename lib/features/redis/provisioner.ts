import { stateOf } from '../../core/scope/state.js'
import type { ProvisionAttempt, Provisioner } from '../../core/scope/types.js'
import type { Life } from '../../core/scope/tenant-handles.js'
import type { Connection } from './connection.js'

export function redisProvisioner (connections: readonly Connection[]): Provisioner {
  const lives = new WeakMap<ProvisionAttempt, Life>()

  // A server that is down does not spare the others.
  async function onEach (work: (connection: Connection) => Promise<void>): Promise<void> {
    for (const result of await Promise.allSettled(connections.map(work))) {
      if (result.status === 'rejected') throw result.reason
    }
  }

  return {
    provision (scope, attempt) {
      lives.set(attempt, stateOf(scope).liveLife())
    },
    async undo (scope, attempt) {
      const life = lives.get(attempt)
      if (life !== undefined) await onEach((connection) => connection.undo(scope, life))
    },
    purge: (scope) => onEach((connection) => connection.removeKeys(scope))
  }
}
