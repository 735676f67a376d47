import { Queue } from 'bullmq'
import type { FastifyBaseLogger } from 'fastify'
import type { Redis } from 'ioredis'
import { closed, TenancyError } from '../../shared/errors.js'
import { isReplyError } from '../../shared/redis/ioredis-internals.js'
import { RedisLink } from '../../shared/redis/link.js'
import { isRefusal } from '../../shared/redis/refusals.js'
import { WriteMonitor } from '../../shared/redis/write-monitor.js'
import { getSchedulesKey } from './bullmq-internals/keys.js'
import { bindOperations, type Operate } from './bullmq-internals/scripts.js'
import type { JobIds } from './format.js'

export const MAX_QUEUES = 100

/** Makes a call to Redis, after checking that the job's tenant has not been purged. */
export type GuardedCall = <T>(send: () => Promise<T>) => Promise<T>

/** The BullMQ queues of one app, all on one connection, with a time limit on every call. */
export class Broker {
  readonly prefix: string
  readonly client: Redis
  readonly monitor: WriteMonitor
  readonly #link: RedisLink
  readonly #queues = new Map<string, Promise<Queue>>()
  #isClosed = false
  #mayRunInfo = true

  constructor (client: Redis, prefix: string, timeout: number, log: FastifyBaseLogger) {
    this.prefix = prefix
    this.client = client
    this.#link = new RedisLink(client, timeout)
    this.monitor = new WriteMonitor(this.#link, `${prefix}:`, log)
  }

  /** The options of every BullMQ queue and worker. */
  get bullmqOptions (): { prefix: string, skipVersionCheck: boolean } {
    // BullMQ reads the server's version from INFO. If that fails, the queue or worker never works.
    return { prefix: this.prefix, skipVersionCheck: !this.#mayRunInfo }
  }

  /** Runs at boot. */
  async start (): Promise<void> {
    await this.#link.check('connection')
    this.#mayRunInfo = await this.#link.call(async (client) => await client.info().then(() => true, (error: Error) => {
      if (!isReplyError(error) || isRefusal(error)) throw error
      return false
    }))
    this.monitor.start()
  }

  call<T> (send: (client: Redis) => Promise<T>): Promise<T> {
    return this.#isClosed ? Promise.reject(closed()) : this.#link.call(send)
  }

  /** The operations on one queue. Each is sent through `call`, which a caller can replace to add a check of its own. */
  operations (name: string, call: GuardedCall = async (send) => await this.call(send)): Operate {
    const operate = bindOperations(this.client, `${this.prefix}:${name}`)
    return async (operation, ...args) => await call(async () => await operate(operation, ...args))
  }

  /** The names of the queues that one tenant, or the central site, has written to. */
  async listQueues (ids: JobIds): Promise<string[]> {
    return await this.call(async (client) => await client.smembers(ids.buildIndexKey(this.prefix)))
  }

  queue (name: string): Promise<Queue> {
    let queue = this.#queues.get(name)
    if (queue === undefined) {
      if (this.#queues.size >= MAX_QUEUES) {
        throw new TenancyError(
          'INVALID',
          `An app can use ${MAX_QUEUES} queue names. One queue serves all tenants, so leave the tenant out of its name`
        )
      }
      queue = this.open(name)
      this.#queues.set(name, queue)
      queue.catch(() => this.#queues.delete(name))
    }
    return queue
  }

  /**
   * Opens a queue that the caller must close. A queue whose first command failed stays broken, so it is closed here.
   */
  async open (name: string): Promise<Queue> {
    let queue: Queue | undefined
    try {
      return await this.call(async (connection) => {
        // The queue only repeats the connection's errors, which are logged there.
        queue = new Queue(name, { connection, ...this.bullmqOptions }).on('error', () => {})
        await queue.waitUntilReady()
        return queue
      })
    } catch (error) {
      queue?.close().catch(() => {})
      throw error
    }
  }

  /** The stored ids of the schedules of one tenant, or of the central site. */
  async listSchedules (queue: Queue, ids: JobIds): Promise<string[]> {
    const found = new Set<string>()
    let cursor = '0'
    do {
      const [next, pairs] = await this.call(
        async (client) => await client.zscan(getSchedulesKey(queue), cursor, 'MATCH', `${ids.tag}*`, 'COUNT', 1000)
      )
      for (const id of pairs.filter((_, index) => index % 2 === 0)) found.add(id)
      cursor = next
    } while (cursor !== '0')
    return [...found]
  }

  async close (): Promise<void> {
    this.#isClosed = true
    this.monitor.stop()
    const { client } = this
    // Replies come in order, so the reply to a ping shows that all pending calls have finished.
    if (client.status === 'ready') await this.#link.call(async () => await client.ping()).catch(() => {})
    client.disconnect()
  }
}
