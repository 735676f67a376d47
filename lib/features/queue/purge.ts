import type { SerializedScope } from '../../core/plugin-api/index.js'
import { LONGEST_WAIT_MS } from './admission.js'
import type { Broker } from './broker.js'
import { isDeduplicationKey, isJobKey } from './bullmq-internals/keys.js'
import { JobIds, toStoredTenant } from './format.js'
import { TenantJobs } from './tenant-jobs.js'

/** Earlier releases have a key `held:SCHEDULE` for the run of a schedule that waits for its tenant. */
const HELD_RUN_KEY = /^held:[^:]+$/

/**
 * Removes one tenant's schedules and jobs. A running job cannot be removed. The index of queues is then kept, so that a
 * second purge finds the job.
 */
export async function purgeJobs (broker: Broker, scope: SerializedScope): Promise<void> {
  const ids = new JobIds(scope)
  const names = await broker.listQueues(ids)
  if (names.length === 0) return
  for (const name of names) {
    const operate = broker.operations(name)
    await operate('block', ids.tag, toStoredTenant(scope), Date.now(), LONGEST_WAIT_MS)
    // Each removal from BullMQ's list of waiting jobs would search that list.
    await new TenantJobs(operate, ids.tag).importJobs()
    await removeSchedules(broker, ids, name)
  }
  const isClean = await removeJobKeys(broker, ids)
  for (const name of names) await broker.operations(name)('purgeIndexes', ids.tag)
  if (isClean) await broker.call(async (client) => await client.srem(ids.buildIndexKey(broker.prefix), ...names))
}

async function removeSchedules (broker: Broker, ids: JobIds, name: string): Promise<void> {
  const queue = await broker.open(name)
  try {
    for (const id of await broker.listSchedules(queue, ids)) {
      await broker.call(async () => await queue.removeJobScheduler(id))
    }
  } finally {
    await queue.close()
  }
}

/**
 * Scans keys and not the tenant's indexes, which lack de-duplication ids and what an earlier release has just written.
 * Returns whether every job was removed.
 */
async function removeJobKeys (broker: Broker, ids: JobIds): Promise<boolean> {
  let running = 0
  let cursor = '0'
  do {
    const [next, keys] = await broker.call(
      async (client) => await client.scan(cursor, 'MATCH', `${broker.prefix}:*:${ids.tag}*`, 'COUNT', 500)
    )
    const jobsByQueue = new Map<string, string[]>()
    const others: string[] = []
    for (const key of keys) {
      const [name = '', ...parts] = key.slice(broker.prefix.length + 1).split(':')
      const rest = parts.join(':')
      if (isDeduplicationKey(rest) || HELD_RUN_KEY.test(rest)) others.push(key)
      else if (isJobKey(rest)) (jobsByQueue.get(name) ?? jobsByQueue.set(name, []).get(name))?.push(rest)
    }
    for (const [name, jobs] of jobsByQueue) running += await broker.operations(name)('purgeJobs', ids.tag, ...jobs)
    if (others.length > 0) await broker.call(async (client) => await client.unlink(others))
    cursor = next
  } while (cursor !== '0')
  return running === 0
}
