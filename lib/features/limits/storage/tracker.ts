// Counts the bytes of tenants' files, and enforces `storageBytes`, for the plugins that store those files.
import { randomUUID } from 'node:crypto'
import { getRequestScope } from '../../../core/http/routes/request-scope.js'
import { getState } from '../../../core/scope/state.js'
import type { StorageTracker } from '../../../core/scope/storage-tracking.js'
import { toAccount } from '../gateway.js'
import type { UsageParts } from '../usage.js'
import { FileChange } from './file-change.js'
import { Hold } from './hold.js'

async function runChange (change: FileChange, work: () => Promise<void>): Promise<void> {
  let hasSucceeded = false
  try {
    await work()
    hasSucceeded = true
  } finally {
    await change.end(hasSucceeded)
  }
}

async function trackWrite (
  parts: UsageParts,
  ...[scope, file, chunks, write]: Parameters<StorageTracker['write']>
): Promise<void> {
  const { storageBytes } = await parts.getLimits(getState(scope))
  const change = new FileChange(parts, scope, file, storageBytes)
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
  await runChange(change, () => write(track())).catch((error: unknown) => { throw (failure ?? { error }).error })
}

export function createStorageTracker (parts: UsageParts): StorageTracker {
  return {
    async write (scope, file, chunks, write) {
      try {
        await trackWrite(parts, scope, file, chunks, write)
      } catch (error) {
        // The chunks may come from the request's body, directly or through a multipart parser.
        const { request } = getState(scope)
        if (request !== null) getRequestScope(request)?.end?.discardBodyAfterReply()
        throw error
      }
    },

    async delete (scope, file, remove) {
      const change = new FileChange(parts, scope, file, undefined)
      await runChange(change, async () => {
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
