import type { Job as BullJob, JobProgress, JobState } from 'bullmq'
import { Ids, seal, type Envelope } from './format.js'
import { shownOptions } from './options.js'
import type { Job, JobOptions } from './types.js'

/** Makes a call to Redis, if the job's owner may still make one. */
export type Guarded = <T>(send: () => Promise<T>) => Promise<T>

/** Hides BullMQ's job, which shows the envelope and leads to the whole queue. */
export class JobView<Data> implements Job<Data> {
  readonly id: string
  readonly name: string
  readonly queueName: string
  readonly opts: JobOptions
  readonly repeatJobKey: string | undefined
  readonly attemptsMade: number
  readonly returnvalue: unknown
  readonly failedReason: string | undefined
  readonly timestamp: number
  readonly processedOn: number | undefined
  readonly finishedOn: number | undefined
  data: Data
  progress: JobProgress
  readonly #job: BullJob<Envelope<Data>>
  readonly #guarded: Guarded

  constructor (job: BullJob<Envelope<Data>>, guarded: Guarded, ids: Ids = new Ids(job.data.scope)) {
    this.id = ids.shown(job.id ?? '')
    this.name = job.name
    this.queueName = job.queueName
    this.opts = shownOptions(ids, job.opts)
    this.repeatJobKey = job.repeatJobKey === undefined ? undefined : ids.shown(job.repeatJobKey)
    this.attemptsMade = job.attemptsMade
    this.returnvalue = job.returnvalue
    this.failedReason = job.failedReason
    this.timestamp = job.timestamp
    this.processedOn = job.processedOn
    this.finishedOn = job.finishedOn
    this.data = job.data.data
    this.progress = job.progress
    this.#job = job
    this.#guarded = guarded
  }

  async getState (): Promise<JobState | 'unknown'> {
    return await this.#guarded(async () => await this.#job.getState())
  }

  async updateData (data: Data): Promise<void> {
    await this.#guarded(async () => await this.#job.updateData(seal(this.#job.data.scope, data)))
    this.data = data
  }

  async updateProgress (progress: JobProgress): Promise<void> {
    await this.#guarded(async () => await this.#job.updateProgress(progress))
    this.progress = progress
  }

  async log (line: string): Promise<number> {
    return await this.#guarded(async () => await this.#job.log(line))
  }

  async promote (): Promise<void> {
    await this.#guarded(async () => await this.#job.promote())
  }

  async retry (): Promise<void> {
    await this.#guarded(async () => await this.#job.retry())
  }

  async remove (): Promise<void> {
    await this.#guarded(async () => await this.#job.remove())
  }
}
