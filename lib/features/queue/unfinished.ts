// Lets the test kit ask the queue plugin about a tenant's jobs. Nothing that this file imports loads BullMQ.
import type { SerializedScope, Tenancy } from '../../core/plugin-api/index.js'
import type { Broker } from './broker.js'
import { JobIds } from './format.js'
import { TenantJobs } from './tenant-jobs.js'

export interface UnfinishedJobs {
  readonly queue: string
  readonly waiting: number
  readonly active: number
  /** Retries, and other delayed jobs that are due by the deadline. */
  readonly delayed: number
  readonly isPaused: boolean
}

/** Lists the queues on which a tenant has unfinished jobs. */
export type UnfinishedJobsReader = (scope: SerializedScope, deadline: number) => Promise<UnfinishedJobs[]>

const readers = new WeakMap<Tenancy, UnfinishedJobsReader>()

export function addUnfinishedJobsReader (tenancy: Tenancy, broker: Broker): void {
  readers.set(tenancy, async (scope, deadline) => {
    const ids = new JobIds(scope)
    const names = await broker.listQueues(ids)
    if (names[0] === undefined) return []
    for (const name of names) await new TenantJobs(broker.operations(name), ids.tag).repairIndexes()
    const rows = await broker.operations(names[0])('countUnfinished', ids.tag, Date.now(), deadline)
    return rows
      .map(([queue, waiting, active, delayed, paused]) => ({ queue, waiting, active, delayed, isPaused: paused === 1 }))
      .filter(({ waiting, active, delayed }) => waiting + active + delayed > 0)
  })
}

/** `undefined` if the app does not have the queue plugin. */
export function findUnfinishedJobsReader (tenancy: Tenancy): UnfinishedJobsReader | undefined {
  return readers.get(tenancy)
}
