import { WaitingError, type Job as BullJob, type Worker } from 'bullmq'
import type { Redis } from 'ioredis'
import { option } from '../../shared/checks.js'
import { closed, TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { withDeadline } from '../../shared/time.js'
import { Admission } from './admission.js'
import { MAX_QUEUES } from './broker.js'
import { bindOperations } from './bullmq-internals/scripts.js'
import { BackoffWorker, forceClose } from './bullmq-internals/worker.js'
import type { Connections } from './connections.js'
import { isEnvelope, JobIds } from './format.js'
import { checkQueueName, parseWorkOptions } from './options.js'
import { ParkedTenants } from './parked-tenants.js'
import { processJob, type ProcessorParts } from './processor.js'
import type { JobHandler, WorkOptions } from './types.js'

const RETRY_MS = 1000
/** How often a worker at its `limiter` asks again. A job that another process puts back returns its token. */
const LIMITER_POLL_MS = 500

/** One worker per queue name. They share one connection, and each has another on which it waits for jobs. */
export class Workers {
  readonly #parts: ProcessorParts
  readonly #connections: Connections
  readonly #timeout: number
  readonly #parked: ParkedTenants
  readonly #starters = new Map<string, () => void>()
  readonly #workers: Worker[] = []
  readonly #running = new Set<Promise<unknown>>()
  #connection: Redis | undefined
  #isStarted = false
  #stopping: Promise<void> | undefined

  constructor (parts: ProcessorParts, connections: Connections, timeout: number) {
    this.#parts = parts
    this.#connections = connections
    this.#timeout = timeout
    this.#parked = new ParkedTenants(parts)
  }

  add (name: string, handler: JobHandler, options: WorkOptions): void {
    checkQueueName(option, name)
    option.function('The handler of work()', handler)
    const settings = parseWorkOptions(options)
    if (this.#stopping !== undefined) throw closed()
    if (this.#starters.has(name)) {
      throw new TenancyError(
        'BAD_OPTION',
        `The queue ${quote(name)} has a worker already. One serves all tenants; raise its concurrency`
      )
    }
    if (this.#starters.size >= MAX_QUEUES) {
      throw new TenancyError('BAD_OPTION', `An app can have ${MAX_QUEUES} workers. One serves all tenants`)
    }
    const start = (): void => this.#start(name, handler, settings)
    this.#starters.set(name, start)
    if (this.#isStarted) start()
  }

  start (): void {
    if (this.#stopping !== undefined) return
    this.#isStarted = true
    for (const start of this.#starters.values()) start()
  }

  /** Waits for running handlers however long they take, but for Redis only up to the timeout. */
  async stop (): Promise<void> {
    await (this.#stopping ??= this.#stop())
  }

  #start (name: string, handler: JobHandler, settings: WorkOptions): void {
    const { broker, log } = this.#parts
    const connection = this.#connection ??= this.#connections.openForWorkers(broker.monitor)
    // An outage is logged once by the connection, so the worker's errors during it are logged only at debug level.
    const logError = (err: unknown): void =>
      log[connection.status === 'ready' ? 'error' : 'debug']({ err, queue: name }, 'a worker met an error')
    const operate = bindOperations(connection, `${broker.prefix}:${name}`)
    const admission = new Admission(operate, () => this.#stopping !== undefined, logError)
    const worker = new BackoffWorker(name, (job) => this.#process(admission, handler, job), {
      ...settings,
      ...broker.bullmqOptions,
      connection,
      runRetryDelay: RETRY_MS,
      maximumRateLimitDelay: LIMITER_POLL_MS
    })
    worker.on('error', logError)
    worker.on('failed', (job, err) => {
      const envelope: unknown = job?.data
      const jobFields = isEnvelope(envelope) && {
        tenantId: envelope.scope.tenantId,
        jobId: new JobIds(envelope.scope).toPublic(job?.id ?? '')
      }
      log.error({ err, queue: name, jobId: job?.id, ...jobFields }, 'a job failed')
    })
    this.#workers.push(worker)
    this.#parked.watch(name)
  }

  async #process (admission: Admission, handler: JobHandler, job: BullJob): Promise<unknown> {
    if (this.#stopping !== undefined) {
      await admission.giveBack(job)
      throw new WaitingError()
    }
    const run = processJob(this.#parts, admission, handler, job)
    this.#running.add(run)
    try {
      return await run
    } finally {
      this.#running.delete(run)
    }
  }

  async #stop (): Promise<void> {
    this.#parked.stop()
    const closing = Promise.all(this.#workers.map(async (worker) => await worker.close()))
    await Promise.allSettled(this.#running)
    try {
      await withDeadline(closing, this.#timeout, () => new Error(`Redis did not answer in ${this.#timeout} ms`))
    } catch (err) {
      this.#parts.log.warn({ err }, 'the workers closed without Redis, so a job that has just finished may run again')
      for (const worker of this.#workers) forceClose(worker).catch(() => {})
    }
    this.#connection?.disconnect()
  }
}
