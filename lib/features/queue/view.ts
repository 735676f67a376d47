import type { Job as BullJob, Queue as BullQueue } from 'bullmq'
import type { ResourceOwner, Scope, SerializedScope } from '../../core/plugin-api/index.js'
import { input } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { isReplyError } from '../../shared/redis/ioredis-internals.js'
import type { Broker, GuardedCall } from './broker.js'
import { addInChunks } from './bullmq-internals/bulk.js'
import type { Operate } from './bullmq-internals/scripts.js'
import { JobIds, toEnvelope, type Envelope } from './format.js'
import { JobView } from './job.js'
import {
  checkIndex,
  checkJobName,
  checkQueueName,
  parseJobTypes,
  parseRepeatOptions,
  parseTemplateOptions,
  toPublicOptions,
  toStoredOptions
} from './options.js'
import { TenantJobs } from './tenant-jobs.js'
import type { BulkJob, Job, JobOptions, JobTemplate, JobType, Queue, Repeat, Schedule } from './types.js'

/** How many jobs of a list are read at one time. */
const READ_BATCH = 100

export interface QueueBackend {
  readonly broker: Broker
  serialize (scope: Scope | null): SerializedScope
}

/** The tenant that a call works for. It is fixed when the call begins. */
interface Caller {
  readonly scope: SerializedScope
  readonly ids: JobIds
  readonly broker: Broker
  readonly guarded: GuardedCall
}

export class QueueView<Data> implements Queue<Data> {
  readonly name: string
  readonly #backend: QueueBackend
  readonly #owner: ResourceOwner

  constructor (backend: QueueBackend, owner: ResourceOwner, name: string) {
    this.name = checkQueueName(input, name)
    this.#backend = backend
    this.#owner = owner
  }

  async add (name: string, data: Data, options?: JobOptions): Promise<Job<Data>> {
    const caller = this.#getCaller()
    const opts = toStoredOptions(caller.ids, options)
    checkJobName(name)
    const envelope = toEnvelope(caller.scope, data)
    return toJobView(caller, await this.#write(caller, (queue) => queue.add(name, envelope, opts)))
  }

  async addBulk (jobs: ReadonlyArray<BulkJob<Data>>): Promise<Array<Job<Data>>> {
    const caller = this.#getCaller()
    input.array('The jobs of addBulk()', jobs)
    const wrapped = jobs.map((job) => {
      input.keys('A job of addBulk()', job, ['name', 'data', 'opts'])
      return {
        name: checkJobName(job.name),
        data: toEnvelope(caller.scope, job.data),
        opts: toStoredOptions(caller.ids, job.opts)
      }
    })
    const queue = await caller.broker.queue(this.name)
    const added = await addInChunks(queue, wrapped, caller.guarded).catch(rethrowAsInvalid)
    return added.map((job) => toJobView(caller, job))
  }

  async getJob (id: string): Promise<Job<Data> | undefined> {
    const caller = this.#getCaller()
    const stored = caller.ids.stored('The id of a job', id)
    const run = caller.ids.toStoredRun(id)
    const job = await this.#send(
      caller,
      async (queue) => (await queue.getJob(stored)) ?? (run === undefined ? undefined : await queue.getJob(run))
    )
    return job && toJobView(caller, job)
  }

  async getJobCounts<Type extends JobType = JobType> (...types: Type[]): Promise<Record<Type, number>> {
    const jobs = this.#getTenantJobs(this.#getCaller())
    const states = parseJobTypes(types)
    const counts = await jobs.count(states)
    return Object.fromEntries(states.map((state, index) => [state, counts[index]])) as Record<Type, number>
  }

  async getJobs (
    types?: JobType | readonly JobType[],
    start: number = 0,
    end: number = -1,
    asc: boolean = false
  ): Promise<Array<Job<Data>>> {
    const caller = this.#getCaller()
    const ids = await this.#getTenantJobs(caller).list(
      parseJobTypes(types),
      checkIndex('start', start),
      checkIndex('end', end),
      input.boolean('asc', asc)
    )
    const jobs: Array<Job<Data>> = []
    for (let from = 0; from < ids.length; from += READ_BATCH) {
      const batch = ids.slice(from, from + READ_BATCH)
      const found = await this.#send(caller, async (queue) => await Promise.all(batch.map((id) => queue.getJob(id))))
      for (const job of found) if (job !== undefined) jobs.push(toJobView(caller, job))
    }
    return jobs
  }

  async pause (): Promise<void> {
    const caller = this.#getCaller()
    await this.#operations(caller)('pause', caller.ids.tag)
  }

  async resume (): Promise<void> {
    const caller = this.#getCaller()
    await this.#operations(caller)('resume', caller.ids.tag)
  }

  async isPaused (): Promise<boolean> {
    const caller = this.#getCaller()
    return await this.#operations(caller)('isPaused', caller.ids.tag) === 1
  }

  async drain (delayed: boolean = false): Promise<void> {
    await this.#getTenantJobs(this.#getCaller()).drain(input.boolean('The argument of drain()', delayed))
  }

  async upsertJobScheduler (
    id: string,
    repeat: Repeat,
    template: JobTemplate<Data> = {}
  ): Promise<Job<Data> | undefined> {
    const caller = this.#getCaller()
    const stored = caller.ids.stored('The id of a schedule', id)
    const when = parseRepeatOptions(repeat)
    const wrapped = {
      opts: parseTemplateOptions(template),
      name: checkJobName(template.name ?? id),
      data: toEnvelope(caller.scope, template.data)
    }
    const job: BullJob | undefined = await this.#write(
      caller,
      async (queue) => await queue.upsertJobScheduler(stored, when, wrapped)
    )
    return job && toJobView(caller, job)
  }

  async removeJobScheduler (id: string): Promise<boolean> {
    const caller = this.#getCaller()
    const stored = caller.ids.stored('The id of a schedule', id)
    return await this.#send(caller, async (queue) => await queue.removeJobScheduler(stored))
  }

  async getJobScheduler (id: string): Promise<Schedule<Data> | undefined> {
    const caller = this.#getCaller()
    return await this.#readSchedule(caller, caller.ids.stored('The id of a schedule', id))
  }

  async getJobSchedulers (): Promise<Array<Schedule<Data>>> {
    const caller = this.#getCaller()
    const { broker } = this.#backend
    const stored = await broker.listSchedules(await broker.queue(this.name), caller.ids)
    const schedules = await Promise.all(stored.map(async (id) => await this.#readSchedule(caller, id)))
    return schedules.filter((schedule) => schedule !== undefined).sort((a, b) => (a.next ?? 0) - (b.next ?? 0))
  }

  async #readSchedule (caller: Caller, stored: string): Promise<Schedule<Data> | undefined> {
    const found: Schedule<Envelope<Data>> | undefined = await this.#send(
      caller,
      async (queue) => await queue.getJobScheduler(stored)
    )
    if (found === undefined) return undefined
    const { data, opts = {} } = found.template ?? {}
    return {
      ...found,
      key: caller.ids.toPublic(stored),
      template: { data: data?.data, opts: toPublicOptions(caller.ids, opts) }
    }
  }

  #getCaller (): Caller {
    const owner = this.#owner.derive()
    const scope = this.#backend.serialize(owner.scope())
    const guarded: GuardedCall = (send) => {
      owner.scope()
      return this.#backend.broker.call(send)
    }
    return { scope, ids: new JobIds(scope), broker: this.#backend.broker, guarded }
  }

  #operations (caller: Caller): Operate {
    return caller.broker.operations(this.name, (send) => this.#send(caller, send))
  }

  #getTenantJobs (caller: Caller): TenantJobs {
    return new TenantJobs(this.#operations(caller), caller.ids.tag)
  }

  async #send<T> ({ guarded }: Caller, send: (queue: BullQueue) => Promise<T>): Promise<T> {
    const queue = await this.#backend.broker.queue(this.name)
    return await guarded(() => send(queue))
  }

  #write<T> (caller: Caller, send: (queue: BullQueue) => Promise<T>): Promise<T> {
    return this.#send(caller, send).catch(rethrowAsInvalid)
  }
}

/** BullMQ refuses a job with a plain error. */
function rethrowAsInvalid (error: unknown): never {
  if (!(error instanceof Error) || error instanceof TenancyError || isReplyError(error)) throw error
  throw new TenancyError('INVALID', 'The job has data that is not JSON, or an option that BullMQ refuses', {
    cause: error
  })
}

function toJobView<Data> ({ broker, guarded, ids }: Caller, job: BullJob): Job<Data> {
  return new JobView<Data>(job, broker, guarded, ids)
}
