import type { FastifyBaseLogger } from 'fastify'
import { Redis, type RedisOptions } from 'ioredis'
import { isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { checkClient } from '../../shared/redis/link.js'

/** This is longer than BullMQ ever blocks, so only a dead connection reaches it. */
const WORKER_SOCKET_TIMEOUT_MS = 30_000

/** Options that BullMQ and recovery from outages depend on. They override those of the app's client. */
const COMMON = {
  retryStrategy: (attempt: number): number => Math.min(attempt * 100, 1000),
  enableReadyCheck: true,
  enableAutoPipelining: false,
  stringNumbers: false,
  replyMapping: 'legacy',
  commandTimeout: undefined
} as const

type Overrides = Omit<RedisOptions, 'replyMapping'>

/** Opens connections of our own to the server that the option `connection` names. */
export class Connections {
  readonly #template: Redis
  readonly #log: FastifyBaseLogger

  constructor (connection: unknown, log: FastifyBaseLogger) {
    const isOptions = isObject(connection) && typeof connection.duplicate !== 'function'
    // BullMQ accepts a `url` option, but ioredis would ignore it and connect to localhost.
    if (isOptions && 'url' in connection) {
      throw new TenancyError(
        'BAD_OPTION',
        'connection has a url, which is not an option of ioredis. Pass new Redis(url)'
      )
    }
    this.#template = checkClient('connection', isOptions ? new Redis({ ...connection, lazyConnect: true }) : connection)
    this.#log = log
  }

  /**
   * This connection neither queues nor resends commands, so a job that was reported as failed cannot appear after a
   * reconnect.
   */
  openForCalls (timeout: number): Redis {
    return this.#open({
      lazyConnect: true,
      enableOfflineQueue: false,
      autoResendUnfulfilledCommands: false,
      maxRetriesPerRequest: 0,
      socketTimeout: Math.max(timeout, 2000)
    })
  }

  /** This connection retries through any outage, so that a job's result is stored in the end. */
  openForWorkers (): Redis {
    return this.#open({
      lazyConnect: false,
      enableOfflineQueue: true,
      autoResendUnfulfilledCommands: true,
      maxRetriesPerRequest: null,
      socketTimeout: WORKER_SOCKET_TIMEOUT_MS
    })
  }

  #open (overrides: Overrides): Redis {
    let isReported = false
    const client = this.#template.duplicate({ ...COMMON, ...overrides })
    client.on('ready', () => { isReported = false })
    client.on('error', (err) => {
      if (!isReported) this.#log.error({ err }, 'a Redis connection for jobs failed')
      isReported = true
    })
    return client
  }
}
