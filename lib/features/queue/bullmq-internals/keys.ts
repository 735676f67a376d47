// How BullMQ names its keys and the runs of a schedule.
import type { Queue } from 'bullmq'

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
