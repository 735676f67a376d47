// Everything in this package that depends on undocumented parts of BullMQ: its keys in Redis, and two of its fields.
import { QueueKeys, type Job, type JobsOptions, type Queue, type Worker } from 'bullmq'
import { TenancyError } from '../../shared/errors.js'

/** BullMQ gives each run of a schedule the id `repeat:SCHEDULE:TIME`. */
const SCHEDULED_RUN = /^repeat:(.+):(\d+)$/s

/** The part of a job's key after its queue's name. A job's log, a schedule and a de-duplication id do not match. */
const JOB_KEY = /^(?:[^:]+|repeat:[^:]+:\d+)$/
const DEDUPLICATION_KEY = /^(?:de|dn):/

export function parseScheduledRunId (jobId: string): { schedule: string, time: string } | undefined {
  const [, schedule, time] = SCHEDULED_RUN.exec(jobId) ?? []
  return schedule === undefined || time === undefined ? undefined : { schedule, time }
}

export function buildScheduledRunId (schedule: string, time: string): string {
  return `repeat:${schedule}:${time}`
}

/** `suffix` is the part of a key after its queue's name. */
export const isJobKey = (suffix: string): boolean => JOB_KEY.test(suffix)
export const isDeduplicationKey = (suffix: string): boolean => DEDUPLICATION_KEY.test(suffix)

/** The key of the sorted set that holds the ids of a queue's schedules. */
export function getSchedulesKey (queue: Queue): string {
  return queue.toKey('repeat')
}

/** The key of the sorted set that holds the ids of the delayed jobs in a job's queue. */
export function getDelayedKey (job: Job): string {
  return `${job.queueQualifiedName}:delayed`
}

/** Changes what happens to a running job when it ends. BullMQ reads `job.opts` only at that point. */
export function overrideOptions (job: Job, options: JobsOptions): void {
  Object.assign(job.opts, options)
}

/** Closes a worker at once. BullMQ ignores a forced close while `closing` holds a graceful one. */
export async function forceClose (worker: Worker): Promise<void> {
  worker.closing = undefined
  await worker.close(true)
}

/** Runs at boot. With another layout of keys, a purge would report success and leave a tenant's jobs in Redis. */
export function assertKnownBullmq (): void {
  const keys = new QueueKeys('prefix').getKeys('queue')
  if (['', 'repeat', 'delayed', 'de'].every((name) => keys[name] === `prefix:queue:${name}`)) return
  throw new TenancyError(
    'UNSUPPORTED',
    'This version of BullMQ names its keys in a way that this release does not know. Use BullMQ 6, or upgrade ' +
      'fastify-tenancy'
  )
}
