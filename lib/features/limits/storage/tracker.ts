// Counts the bytes of tenants' files, and enforces `storageBytes`, for the plugins that store those files.
import { randomUUID } from 'node:crypto'
import { getRequestScope } from '../../../core/http/routes/request-scope.js'
import { getState } from '../../../core/scope/state.js'
import type { StorageTracker, TrackedFile } from '../../../core/scope/storage-tracking.js'
import type { Scope } from '../../../core/scope/types.js'
import { toAccount } from '../gateway.js'
import type { UsageParts } from '../usage.js'
import { ChangeQueue } from './change-queue.js'
import { FileChange } from './file-change.js'
import { Hold } from './hold.js'

/** Calls `work` when it is the change's turn, and then reports the outcome to the store. */
type RunChange = (
  scope: Scope, file: TrackedFile, limit: number | undefined, work: (change: FileChange) => Promise<void>
) => Promise<void>

function createChangeRunner (parts: UsageParts): RunChange {
  const queue = new ChangeQueue()
  return async (scope, file, limit, work) => await queue.run(scope.tenant.id, async () => {
    const change = new FileChange(parts, scope, file, limit)
    let hasSucceeded = false
    try {
      await work(change)
      hasSucceeded = true
    } finally {
      if (change.hasLostStore) queue.startAll(scope.tenant.id)
      await change.end(hasSucceeded)
    }
  })
}

/** Reports each chunk to the change before the driver gets it. */
async function writeTracked (
  change: FileChange,
  chunks: AsyncIterable<Uint8Array>,
  write: (chunks: AsyncIterable<Uint8Array>) => Promise<void>
): Promise<void> {
  let failure: { error: unknown } | undefined

  async function * track (): AsyncGenerator<Uint8Array> {
    let size = 0
    try {
      for await (const chunk of chunks) {
        await change.grow(size += chunk.byteLength)
        yield chunk
      }
      await change.lock(size)
    } catch (error) {
      failure = { error }
      throw error
    }
  }

  // A driver may wrap the error that its chunks threw.
  await write(track()).catch((error: unknown) => { throw (failure ?? { error }).error })
}

export function createStorageTracker (parts: UsageParts): StorageTracker {
  const runChange = createChangeRunner(parts)
  return {
    async write (scope, file, chunks, write) {
      try {
        const { storageBytes } = await parts.getLimits(getState(scope))
        await runChange(scope, file, storageBytes, async (change) => await writeTracked(change, chunks, write))
      } catch (error) {
        // The chunks may come from the request's body, directly or through a multipart parser.
        const { request } = getState(scope)
        if (request !== null) getRequestScope(request)?.end?.discardBodyAfterReply()
        throw error
      }
    },

    async delete (scope, file, remove) {
      await runChange(scope, file, undefined, async (change) => {
        await change.lock(0)
        await remove()
      })
    },

    async replaceAll (scope, work) {
      const account = toAccount(getState(scope).requireTenant())
      // This lock is on no real file. It makes a measurement wait, and if this process dies, it calls for a new one.
      const hold = new Hold(parts.gateway, account, randomUUID())
      try {
        // The work goes on without the lock too, since it may be putting the old files back after a failure.
        await hold.lock().catch(() => {})
        await work()
      } finally {
        if (!await hold.settle({ isUnknown: true })) parts.storedBytes.addMissedChange(account)
      }
    }
  }
}
