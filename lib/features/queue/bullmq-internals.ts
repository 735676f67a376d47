// Everything in this package that depends on undocumented parts of BullMQ: its keys in Redis, two of its fields, and
// how a worker connects and takes jobs.
import { setTimeout as sleep } from 'node:timers/promises'
import { QueueKeys, Worker, type Job, type JobsOptions, type Queue } from 'bullmq'
import type { Redis } from 'ioredis'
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

/** Each worker duplicates the client that it is given, and waits for jobs on the copy. */
export function onBlockingConnection (client: Redis, listener: (blocking: Redis) => void): void {
  const duplicate = client.duplicate.bind(client)
  client.duplicate = ((options: never) => {
    const blocking: Redis = duplicate(options)
    listener(blocking)
    return blocking
  }) as Redis['duplicate']
}

/**
 * Waits for `runRetryDelay` after it has failed to take a job. BullMQ waits only after a lost connection. After any
 * other error it tries again at once, and if that fails without I/O, the event loop never runs again.
 */
export class BackoffWorker extends Worker {
  protected override async moveToActive (token: string, name?: string): ReturnType<Worker['moveToActive']> {
    try {
      return await super.moveToActive(token, name)
    } catch (error) {
      if (this.closing === undefined) await sleep(this.opts.runRetryDelay)
      throw error
    }
  }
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
