import { performance } from 'node:perf_hooks'
import type { FastifyBaseLogger } from 'fastify'
import { Redis, type RedisOptions } from 'ioredis'
import { isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { clearSocketTimeoutOnClose } from '../../shared/redis/ioredis-internals.js'
import { checkClient } from '../../shared/redis/link.js'
import { needsNewConnection } from '../../shared/redis/refusals.js'
import type { WriteMonitor } from '../../shared/redis/write-monitor.js'
import { installScripts } from './bullmq-internals/scripts.js'
import { onBlockingConnection } from './bullmq-internals/worker.js'

/** This is longer than BullMQ ever blocks, so only a dead connection reaches it. */
const WORKER_SOCKET_TIMEOUT_MS = 30_000
/** How long a worker's connection waits before it connects again, after its server has refused a command. */
const REFUSED_RETRY_MS = 500
/** The answer to `reconnectOnError` that makes ioredis reconnect and send the failed command again. */
const RECONNECT_AND_RESEND = 2

/** Options that BullMQ and recovery from outages depend on. They override those of the app's client. */
const COMMON = {
  retryStrategy: (attempt: number): number => Math.min(attempt * 100, 1000),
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
      reconnectOnError: null,
      socketTimeout: Math.max(timeout, 2000)
    })
  }

  /**
   * This connection retries through any outage, so that a job's result is stored in the end. That includes a command
   * which the server refused: Redis refuses a script at its first write, so nothing of it was applied.
   */
  openForWorkers (monitor: WriteMonitor): Redis {
    let refusedAt = -Infinity
    const client = this.#open({
      reconnectOnError (error) {
        if (!needsNewConnection(error)) return false
        refusedAt = performance.now()
        return RECONNECT_AND_RESEND
      },
      retryStrategy (attempt) {
        const wasRefused = performance.now() - refusedAt < REFUSED_RETRY_MS
        return Math.max(COMMON.retryStrategy(attempt), wasRefused ? REFUSED_RETRY_MS : 0)
      },
      lazyConnect: false,
      enableOfflineQueue: true,
      autoResendUnfulfilledCommands: true,
      maxRetriesPerRequest: null,
      socketTimeout: WORKER_SOCKET_TIMEOUT_MS
    })
    // A worker that waits for jobs sends nothing, so it would not notice that its server refuses writes.
    monitor.addFollower(client, { sendsWrites: true })
    onBlockingConnection(client, (blocking) => {
      clearSocketTimeoutOnClose(blocking)
      monitor.addFollower(blocking)
    })
    return client
  }

  #open (overrides: Overrides): Redis {
    let isReported = false
    const client = this.#template.duplicate({ ...COMMON, ...overrides })
    clearSocketTimeoutOnClose(client)
    installScripts(client)
    client.on('ready', () => { isReported = false })
    client.on('error', (err) => {
      if (!isReported) this.#log.error({ err }, 'a Redis connection for jobs failed')
      isReported = true
    })
    return client
  }
}
