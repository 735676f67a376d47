import type { Queue } from 'bullmq'
import { forEachLimited } from '../../shared/concurrency.js'
import type { Broker } from './broker.js'
import { isDeduplicationKey, isJobKey } from './bullmq-internals.js'
import type { JobIds } from './format.js'

const CONCURRENCY = 16

/**
 * Removes one tenant's schedules and jobs. A running job cannot be removed. The index of queues is then kept, so that a
 * second purge finds the job.
 */
export async function purgeJobs (broker: Broker, ids: JobIds): Promise<void> {
  const index = ids.buildIndexKey(broker.prefix)
  const queues = new Map<string, Queue>()
  try {
    for (const name of await broker.call(async (client) => await client.smembers(index))) {
      const queue = await broker.open(name)
      queues.set(name, queue)
      for (const id of await broker.listSchedules(queue, ids)) {
        await broker.call(async () => await queue.removeJobScheduler(id))
      }
    }
    if (queues.size > 0 && (await removeJobKeys(broker, ids, queues))) {
      await broker.call(async (client) => await client.srem(index, ...queues.keys()))
    }
  } finally {
    for (const queue of queues.values()) await queue.close()
  }
}

/**
 * Scans keys and not the queue's lists, because a job that moves between two lists would be missed. Returns whether
 * every job was removed.
 */
async function removeJobKeys (broker: Broker, ids: JobIds, queues: ReadonlyMap<string, Queue>): Promise<boolean> {
  let isClean = true
  let cursor = '0'
  do {
    const [next, keys] = await broker.call(
      async (client) => await client.scan(cursor, 'MATCH', `${broker.prefix}:*:${ids.tag}*`, 'COUNT', 1000)
    )
    await forEachLimited(keys, CONCURRENCY, async (key) => {
      const [name = '', ...parts] = key.slice(broker.prefix.length + 1).split(':')
      const rest = parts.join(':')
      const queue = queues.get(name)
      // A `held:` key is ours. It names the run of a schedule that is waiting for its tenant to return.
      if (isDeduplicationKey(rest) || rest.startsWith('held:')) {
        await broker.call(async (client) => await client.unlink(key))
      } else if (queue !== undefined && isJobKey(rest)) {
        const removed = await broker.call(async () => await queue.remove(rest))
        if (removed !== 1) isClean = false
      }
    })
    cursor = next
  } while (cursor !== '0')
  return isClean
}
