import type { JobProgress, JobSchedulerJson, JobsOptions, JobState, RepeatOptions, WorkerOptions } from 'bullmq'
import type { Scope } from '../../core/plugin-api/index.js'
import type { Awaitable } from '../../shared/awaitable.js'

/** BullMQ's job options, without those that affect other jobs. Ids need to be unique only within the tenant. */
export interface JobOptions extends Pick<
  JobsOptions,
  | 'jobId'
  | 'deduplication'
  | 'delay'
  | 'attempts'
  | 'backoff'
  | 'priority'
  | 'lifo'
  | 'keepLogs'
  | 'stackTraceLimit'
  | 'sizeLimit'
> {
  /** `true` removes the job as soon as it completes. How many others are kept is an option of `work`. */
  removeOnComplete?: boolean
  /** `true` removes the job once it has failed for good. */
  removeOnFail?: boolean
}

export interface BulkJob<Data = unknown> {
  name: string
  data: Data
  opts?: JobOptions
}

/** When a schedule runs: `every` so many milliseconds, or by a cron `pattern`. */
export type Repeat = Pick<
  RepeatOptions,
  'every' | 'pattern' | 'tz' | 'startDate' | 'endDate' | 'limit' | 'offset' | 'immediately'
>

/** The job that a schedule adds each time. */
export interface JobTemplate<Data = unknown> {
  /** The schedule's id by default. */
  name?: string
  data?: Data
  opts?: Omit<JobOptions, 'jobId' | 'deduplication' | 'delay'>
}

/** A schedule as BullMQ describes it. `key` is the id that it was given. */
export type Schedule<Data = unknown> = JobSchedulerJson<Data>

/** The states by which a tenant's jobs are counted and listed. */
export type JobType = 'waiting' | 'prioritized' | 'delayed' | 'active' | 'completed' | 'failed'

/** One job, as it was when it was read. It gives no access to other jobs. */
export interface Job<Data = unknown> {
  readonly id: string
  readonly name: string
  readonly queueName: string
  readonly data: Data
  readonly opts: Readonly<JobOptions>
  /** The id of the schedule that added it, if one did. */
  readonly repeatJobKey: string | undefined
  readonly attemptsMade: number
  readonly progress: JobProgress
  readonly returnvalue: unknown
  readonly failedReason: string | undefined
  readonly timestamp: number
  readonly processedOn: number | undefined
  readonly finishedOn: number | undefined
  getState (): Promise<JobState | 'unknown'>
  updateData (data: Data): Promise<void>
  updateProgress (progress: JobProgress): Promise<void>
  log (line: string): Promise<number>
  /** Runs a delayed job now. */
  promote (): Promise<void>
  /** Runs a failed job again. */
  retry (): Promise<void>
  /** Fails if the job is running. */
  remove (): Promise<void>
}

/** One tenant's part of a queue, or the central site's. */
export interface Queue<Data = unknown> {
  readonly name: string
  add (name: string, data: Data, options?: JobOptions): Promise<Job<Data>>
  /** Adds the jobs with one round trip for each 500, and not in a transaction. */
  addBulk (jobs: ReadonlyArray<BulkJob<Data>>): Promise<Array<Job<Data>>>
  getJob (id: string): Promise<Job<Data> | undefined>
  /** Counts the jobs in the given states, or in all of them. */
  getJobCounts<Type extends JobType = JobType> (...types: Type[]): Promise<Record<Type, number>>
  /**
   * Lists the jobs in the given states, or in all of them. `start` and `end` are included, and apply to each state. The
   * newest job comes first, unless `asc` is true.
   */
  getJobs (types?: JobType | readonly JobType[], start?: number, end?: number, asc?: boolean): Promise<Array<Job<Data>>>
  /** No more of these jobs start, in any process, until `resume()`. Running jobs finish, and jobs can be added. */
  pause (): Promise<void>
  resume (): Promise<void>
  isPaused (): Promise<boolean>
  /** Removes the jobs that wait to run, and with `delayed` the delayed ones. Each schedule keeps its next run. */
  drain (delayed?: boolean): Promise<void>
  /** Creates or replaces a schedule, and returns its next job if it has one. */
  upsertJobScheduler (id: string, repeat: Repeat, template?: JobTemplate<Data>): Promise<Job<Data> | undefined>
  /** Resolves to whether there was such a schedule. */
  removeJobScheduler (id: string): Promise<boolean>
  getJobScheduler (id: string): Promise<Schedule<Data> | undefined>
  /** The schedule that is due soonest comes first. */
  getJobSchedulers (): Promise<Array<Schedule<Data>>>
}

/** Runs as the job's tenant. For a central job, `scope` has no tenant. */
export type JobHandler<Data = unknown> = (job: Job<Data>, scope: Scope) => Awaitable<unknown>

/** BullMQ's options for a worker. Each counts the jobs of all tenants together. */
export type WorkOptions = Pick<
  WorkerOptions,
  | 'concurrency'
  | 'limiter'
  | 'removeOnComplete'
  | 'removeOnFail'
  | 'lockDuration'
  | 'stalledInterval'
  | 'maxStalledCount'
>
