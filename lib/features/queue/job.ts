import type { Job as BullJob, JobProgress, JobState } from 'bullmq'
import type { Broker, GuardedCall } from './broker.js'
import type { Operate } from './bullmq-internals/scripts.js'
import { JobIds, toEnvelope, type Envelope } from './format.js'
import { toPublicOptions } from './options.js'
import type { Job, JobOptions } from './types.js'

/** Wraps BullMQ's job, which would expose the envelope and give access to all tenants' jobs. */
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
  readonly #broker: Broker
  readonly #guarded: GuardedCall

  constructor (
    job: BullJob<Envelope<Data>>,
    broker: Broker,
    guarded: GuardedCall,
    ids: JobIds = new JobIds(job.data.scope)
  ) {
    this.id = ids.toPublic(job.id ?? '')
    this.name = job.name
    this.queueName = job.queueName
    this.opts = toPublicOptions(ids, job.opts)
    this.repeatJobKey = job.repeatJobKey === undefined ? undefined : ids.toPublic(job.repeatJobKey)
    this.attemptsMade = job.attemptsMade
    this.returnvalue = job.returnvalue
    this.failedReason = job.failedReason
    this.timestamp = job.timestamp
    this.processedOn = job.processedOn
    this.finishedOn = job.finishedOn
    this.data = job.data.data
    this.progress = job.progress
    this.#job = job
    this.#broker = broker
    this.#guarded = guarded
  }

  async getState (): Promise<JobState | 'unknown'> {
    const state = await this.#guarded(async () => await this.#job.getState())
    // BullMQ has every job with a turn as prioritized, and every parked job as waiting for children.
    if (state !== 'prioritized' && state !== 'waiting-children') return state
    return await this.#operations()('getWaitingState', this.#job.id ?? '')
  }

  async updateData (data: Data): Promise<void> {
    await this.#guarded(async () => await this.#job.updateData(toEnvelope(this.#job.data.scope, data)))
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
    // Earlier releases failed a deleted tenant's jobs, so programs retry them after a restore. They now run anyway.
    if (await this.#operations()('wasKeptForRestore', this.#job.id ?? '', this.timestamp) === 1) return
    await this.#guarded(async () => await this.#job.retry())
  }

  async remove (): Promise<void> {
    await this.#guarded(async () => await this.#job.remove())
  }

  #operations (): Operate {
    return this.#broker.operations(this.queueName, this.#guarded)
  }
}
