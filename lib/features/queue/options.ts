import { randomUUID } from 'node:crypto'
import type { JobsOptions } from 'bullmq'
import { input, MAX_DELAY, option, type Checks } from '../../shared/checks.js'
import type { JobIds } from './format.js'
import type { JobOptions, JobTemplate, JobType, Repeat, WorkOptions } from './types.js'

const DAY_SECONDS = 24 * 60 * 60
const REMOVALS = ['removeOnComplete', 'removeOnFail'] as const
const TEMPLATE_KEYS = [
  'attempts', 'backoff', 'priority', 'lifo', 'keepLogs', 'stackTraceLimit', 'sizeLimit', ...REMOVALS
] as const
const JOB_KEYS = ['jobId', 'deduplication', 'delay', ...TEMPLATE_KEYS] as const
const REPEAT_KEYS = ['every', 'pattern', 'tz', 'startDate', 'endDate', 'limit', 'offset', 'immediately'] as const
const WORK_KEYS = ['concurrency', 'limiter', 'lockDuration', 'stalledInterval', 'maxStalledCount', ...REMOVALS] as const
const JOB_TYPES = ['active', 'completed', 'delayed', 'failed', 'prioritized', 'waiting'] as const

function pick<T extends object> (source: T, keys: ReadonlyArray<keyof T>): T {
  const result = {} as T
  for (const key of keys) if (source[key] !== undefined) result[key] = source[key]
  return result
}

export function checkQueueName (checks: Checks, name: unknown): string {
  if (typeof name === 'string' && /^\w[\w.-]{0,63}$/.test(name)) return name
  throw checks.error('The name of a queue', 'up to 64 letters, digits, dots, hyphens and underscores', name)
}

export function checkJobName (name: unknown): string {
  if (typeof name === 'string' && name !== '') return name
  throw input.error('The name of a job', 'text', name)
}

/** As in BullMQ, no type means all of them. */
export function parseJobTypes (types: unknown = []): readonly JobType[] {
  const list = Array.isArray(types) ? types : [types]
  if (list.length === 0) return JOB_TYPES
  return [...new Set(list.map((type) => input.oneOf('The state of a job', type, JOB_TYPES)))]
}

export function checkIndex (name: string, index: number): number {
  if (Number.isSafeInteger(index)) return index
  throw input.error(name, 'a whole number', index)
}

function checkJobOptions (options: JobOptions, keys: ReadonlyArray<keyof JobOptions>): JobsOptions {
  input.keys('The options object of a job', options, keys)
  const result = pick(options, keys)
  for (const key of REMOVALS) {
    if (typeof (result[key] ?? false) !== 'boolean') {
      throw input.error(
        key,
        "true or false, since a count or an age removes other tenants' jobs too. Give those to work()",
        result[key]
      )
    }
    // `false` is left out, because to BullMQ it would switch off the worker's limit on kept jobs.
    if (result[key] !== true) delete result[key]
  }
  // BullMQ checks the backoff only when the job fails, and a wrong one then loses both the retries and the error.
  if (typeof result.backoff === 'object') input.oneOf('backoff.type', result.backoff?.type, ['fixed', 'exponential'])
  else if (result.backoff !== undefined) input.integer('backoff', result.backoff, 0)
  // Redis would reject these values only after it had stored part of the job.
  for (const key of ['delay', 'attempts', 'priority'] as const) {
    const value = result[key]
    if (value !== undefined && !Number.isFinite(value)) throw input.error(key, 'a number', value)
  }
  return result
}

/** Every job gets an id that starts with its tenant's tag, so that its key shows whose it is. */
export function toStoredOptions (ids: JobIds, options: JobOptions = {}): JobsOptions {
  const result = checkJobOptions(options, JOB_KEYS)
  const { jobId = randomUUID(), deduplication } = result
  result.jobId = ids.stored('jobId', jobId)
  if (deduplication !== undefined) {
    result.deduplication = { ...deduplication, id: ids.stored('deduplication.id', deduplication?.id) }
  }
  return result
}

export function toPublicOptions (ids: JobIds, stored: JobsOptions): JobOptions {
  const result = pick(stored, JOB_KEYS) as JobOptions
  if (result.jobId !== undefined) result.jobId = ids.toPublic(result.jobId)
  if (result.deduplication !== undefined) {
    result.deduplication = { ...result.deduplication, id: ids.toPublic(result.deduplication.id) }
  }
  return result
}

export function parseTemplateOptions (template: JobTemplate): JobsOptions {
  input.keys('The template of a schedule', template, ['name', 'data', 'opts'])
  return checkJobOptions(template.opts ?? {}, TEMPLATE_KEYS)
}

export function parseRepeatOptions (repeat: Repeat): Repeat {
  input.keys('The repeat options object', repeat, REPEAT_KEYS)
  if (repeat.every !== undefined) input.integer('every', repeat.every, 1)
  return pick(repeat, REPEAT_KEYS)
}

export function parseWorkOptions (options: WorkOptions): WorkOptions {
  option.keys('The options object of work()', options, WORK_KEYS)
  for (const key of ['concurrency', 'lockDuration', 'stalledInterval', 'maxStalledCount'] as const) {
    if (options[key] !== undefined) option.integer(key, options[key], key === 'maxStalledCount' ? 0 : 1, MAX_DELAY)
  }
  for (const key of REMOVALS) {
    if (options[key] !== undefined) option.keys(key, options[key], ['age', 'count', 'limit'])
  }
  if (options.limiter !== undefined) {
    option.integer('limiter.max', options.limiter?.max, 1)
    option.integer('limiter.duration', options.limiter.duration, 1)
  }
  return {
    removeOnComplete: { age: DAY_SECONDS, count: 1000 },
    removeOnFail: { age: 14 * DAY_SECONDS, count: 10_000 },
    ...pick(options, WORK_KEYS)
  }
}
