import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Redis } from 'ioredis'
import { isObject, option } from '../checks.js'
import { TenancyError } from '../errors.js'
import { assertKnownIoredis, getSocket, isConnectionError } from './ioredis-internals.js'
import { Reconnector } from './reconnector.js'
import { isRefusal, needsNewConnection } from './refusals.js'

export const DEFAULT_TIMEOUT = 2000

const POLL_MS = 20
const BATCH = 8
const MAX_PENDING = 100_000

export function redisUnavailable (cause: unknown): TenancyError {
  return new TenancyError('REDIS_UNAVAILABLE', 'Redis is unavailable', { cause, retryAfter: 1 })
}

export function checkClient (name: string, client: unknown): Redis {
  if (
    !isObject(client) ||
    typeof client.duplicate !== 'function' ||
    typeof client.defineCommand !== 'function' ||
    !isObject(client.options)
  ) {
    // The value is not shown, since it could be a URL with a password.
    throw new TenancyError('BAD_OPTION', `${name} must be an ioredis client, as from new Redis(url)`)
  }
  if (client.isCluster === true) {
    throw new TenancyError(
      'BAD_OPTION',
      `${name} is a Redis Cluster client, which is not supported. Use one server, or Sentinel`
    )
  }
  if ((client.options.keyPrefix ?? '') !== '') {
    throw option.error(
      `The keyPrefix of ${name}`,
      'unset, because scripts and channels escape it. Use the option namespace',
      client.options.keyPrefix
    )
  }
  return client as unknown as Redis
}

interface Pending {
  readonly deadline: number
  readonly reject: (error: Error) => void
}

/**
 * Sends commands through an ioredis client, with a time limit on every call. It never reconfigures or closes the
 * client, but makes it reconnect if its server refuses to serve. A refused command is not sent again.
 */
export class RedisLink {
  readonly client: Redis
  readonly timeout: number
  readonly #reconnector: Reconnector
  /**
   * The pending calls, oldest first. They share one timer, because a timer for each would be a large part of a
   * command's cost.
   */
  readonly #pending = new Set<Pending>()
  #timeoutTimer: NodeJS.Timeout | undefined
  #connecting: Promise<void> | undefined
  #batched = 0

  constructor (client: Redis, timeout: number = DEFAULT_TIMEOUT) {
    this.client = client
    this.timeout = timeout
    this.#reconnector = Reconnector.for(client)
  }

  /**
   * Calls `send` at once if the client is connected, or else when it is. Nothing is left in the client's offline
   * queue, where a write that was reported as failed would still happen, minutes later.
   */
  call<T> (send: (client: Redis) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#pending.size >= MAX_PENDING) {
        throw redisUnavailable(new Error(`${MAX_PENDING} commands are waiting already`))
      }
      const pending = { deadline: performance.now() + this.timeout, reject }
      const fail = (error: unknown): void => {
        this.#pending.delete(pending)
        if (needsNewConnection(error)) this.#reconnector.reportRefusal()
        reject(isOutage(error) ? redisUnavailable(error) : error)
      }
      const dispatch = (): void => {
        if (this.client.status === 'ready') this.#batchWrites()
        send(this.client).then((value) => {
          this.#pending.delete(pending)
          resolve(value)
        }, fail)
      }
      // While earlier calls wait for the connection, this one waits too. Otherwise an older write would be applied
      // last.
      if (this.#isConnected() && this.#connecting === undefined) dispatch()
      else this.#waitUntilConnected().then(() => this.#pending.has(pending) && dispatch()).catch(fail)
      this.#pending.add(pending)
      this.#timeoutTimer ??= setInterval(() => this.#rejectExpired(), Math.min(100, this.timeout / 4)).unref()
    })
  }

  /** Runs at boot. The server must respond, and must not be a node of a cluster. */
  async check (name: string): Promise<void> {
    const info = await this.call(async (client) => await client.info('cluster').catch(async () => await client.ping()))
    assertKnownIoredis(name, this.client)
    if (/^cluster_enabled:1/m.test(info)) {
      throw new TenancyError(
        'BAD_OPTION',
        `${name} is a node of a Redis Cluster, which is not supported. Use one server, or Sentinel`
      )
    }
  }

  /**
   * Corks the socket, so that the commands of one tick are written in batches. A system call is most of a command's
   * cost.
   */
  #batchWrites (): void {
    const stream = getSocket(this.client)
    if (stream === undefined) return
    if (stream.writableCorked === 0) {
      this.#batched = 0
      stream.cork()
      process.nextTick(() => stream.uncork())
    } else if (++this.#batched % BATCH === 0) {
      // A full batch is flushed at once, so that Redis works on it while the next is built.
      stream.uncork()
      stream.cork()
    }
  }

  #isConnected (): boolean {
    return this.client.status === 'ready' && !this.#reconnector.isDraining
  }

  #waitUntilConnected (): Promise<void> {
    this.#connecting ??= (async () => {
      if (this.client.status === 'wait') this.client.connect().catch(() => {})
      do await sleep(POLL_MS); while (!this.#isConnected() && this.#pending.size > 0)
      this.#connecting = undefined
    })()
    return this.#connecting
  }

  #rejectExpired (): void {
    const now = performance.now()
    for (const pending of this.#pending) {
      if (pending.deadline > now) return
      this.#pending.delete(pending)
      pending.reject(redisUnavailable(new Error(`Redis did not answer in ${this.timeout} ms`)))
    }
    clearInterval(this.#timeoutTimer)
    this.#timeoutTimer = undefined
  }
}

function isOutage (error: unknown): boolean {
  if (!(error instanceof Error) || error instanceof TenancyError) return false
  return isRefusal(error) || isConnectionError(error)
}
