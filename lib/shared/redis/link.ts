import type { Socket } from 'node:net'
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
  readonly commands: number
  readonly reject: (error: Error) => void
}

/** What has been deferred on one client, by any of its links. */
interface Deferred {
  send: (() => void) | undefined
}

const deferredByClient = new WeakMap<Redis, Deferred>()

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
  readonly #deferred: Deferred
  #pendingCommands = 0
  #timeoutTimer: NodeJS.Timeout | undefined
  #connecting: Promise<void> | undefined
  #batched = 0

  constructor (client: Redis, timeout: number = DEFAULT_TIMEOUT) {
    this.client = client
    this.timeout = timeout
    this.#reconnector = Reconnector.for(client)
    this.#deferred = deferredByClient.get(client) ?? { send: undefined }
    deferredByClient.set(client, this.#deferred)
  }

  /**
   * Calls `send` at once if the client is connected, or else when it is. Nothing is left in the client's offline
   * queue, where a write that was reported as failed would still happen, minutes later. A call that stands for several
   * `commands` counts as that many towards the limit of waiting commands.
   */
  call<T> (send: (client: Redis) => Promise<T>, commands: number = 1): Promise<T> {
    this.#sendDeferred()
    return new Promise((resolve, reject) => {
      if (this.#pendingCommands >= MAX_PENDING) {
        throw redisUnavailable(new Error(`${MAX_PENDING} commands are waiting already`))
      }
      const pending = { deadline: performance.now() + this.timeout, commands, reject }
      const fail = (error: unknown): void => {
        this.#forget(pending)
        reject(this.handleError(error))
      }
      const dispatch = (): void => {
        const stream = this.client.status === 'ready' ? this.#cork() : undefined
        send(this.client).then((value) => {
          this.#forget(pending)
          resolve(value)
        }, fail)
        if (stream !== undefined) this.#flushIfFull(stream, commands)
      }
      // While earlier calls wait for the connection, this one waits too. Otherwise an older write would be applied
      // last.
      if (this.#isConnected() && this.#connecting === undefined) dispatch()
      else this.#waitUntilConnected().then(() => this.#pending.has(pending) && dispatch()).catch(fail)
      this.#pending.add(pending)
      this.#pendingCommands += commands
      this.#timeoutTimer ??= setInterval(() => this.#rejectExpired(), Math.min(100, this.timeout / 4)).unref()
    })
  }

  /**
   * Runs `send` at the end of this tick, or sooner if any link of the client makes or defers a call. So commands that
   * are being collected for a batch are not overtaken.
   */
  defer (send: () => void): void {
    this.#sendDeferred()
    this.#deferred.send = send
    process.nextTick(this.#sendDeferred)
  }

  /** Returns the error to give a command's caller, and has the client connect again if that may cure it. */
  handleError (error: unknown): unknown {
    if (needsNewConnection(error)) this.#reconnector.reportRefusal()
    return isOutage(error) ? redisUnavailable(error) : error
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

  readonly #sendDeferred = (): void => {
    const { send } = this.#deferred
    if (send === undefined) return
    this.#deferred.send = undefined
    send()
  }

  #forget (pending: Pending): void {
    if (this.#pending.delete(pending)) this.#pendingCommands -= pending.commands
  }

  /**
   * Corks the socket, so that the commands of one tick are written in batches. A system call is most of a command's
   * cost.
   */
  #cork (): Socket | undefined {
    const stream = getSocket(this.client)
    if (stream?.writableCorked === 0) {
      this.#batched = 0
      stream.cork()
      process.nextTick(() => stream.uncork())
    }
    return stream
  }

  /** A full batch is flushed at once, so that Redis works on it while the next is built. */
  #flushIfFull (stream: Socket, commands: number): void {
    this.#batched += commands
    if (this.#batched < BATCH) return
    this.#batched = 0
    stream.uncork()
    stream.cork()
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
      this.#forget(pending)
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
