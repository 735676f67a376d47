import type { Socket } from 'node:net'
import type { FastifyBaseLogger } from 'fastify'
import type { Redis } from 'ioredis'
import { getSocket } from './ioredis-internals.js'
import type { RedisLink } from './link.js'
import { Reconnector } from './reconnector.js'
import { hasReplyCode, needsNewConnection } from './refusals.js'

const CHECK_EVERY_MS = 2000
const RETRY_EVERY_MS = 500

interface Follower {
  readonly sendsWrites: boolean
  /** These three are as they were when the link's server last accepted a write. */
  socket: Socket | undefined
  linkSocket: Socket | undefined
  refusals: number
  /** Whether the follower's own server has refused a write since then. */
  isRefused: boolean
}

/**
 * Checks regularly that a link's server accepts writes. A demoted primary still answers reads and `PUBLISH`, so a
 * process that writes nothing would not notice a failover. A refused check makes the link connect again.
 */
export class WriteMonitor {
  readonly #link: RedisLink
  readonly #reconnector: Reconnector
  readonly #key: string
  readonly #log: FastifyBaseLogger
  readonly #followers = new Map<Redis, Follower>()
  #timer: NodeJS.Timeout | undefined
  #isReadReplica = false
  /** The link's count of refusals when the server last accepted a write. */
  #refusals: number
  #isReported = false

  /** `prefix` is the start of the caller's keys, so that the check needs no permission for other keys. */
  constructor (link: RedisLink, prefix: string, log: FastifyBaseLogger) {
    this.#link = link
    this.#reconnector = Reconnector.for(link.client)
    this.#refusals = this.#reconnector.refusals
    this.#key = `${prefix}write-check`
    this.#log = log
  }

  get client (): Redis {
    return this.#link.client
  }

  start (): void {
    this.#schedule(CHECK_EVERY_MS)
  }

  /** Starts, unless the server is a replica. The app is then taken to want a replica, and `check()` only pings it. */
  async startUnlessReplica (): Promise<void> {
    this.#isReadReplica = await this.#link.call(async (client) => {
      return await this.#tryWrite(client).then(() => false, (error: unknown) => hasReplyCode(error, 'READONLY'))
    })
    if (!this.#isReadReplica) this.start()
  }

  stop (): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
  }

  /** Rejects unless the server accepts writes. */
  async check (): Promise<void> {
    await this.#link.call(async (client) => this.#isReadReplica ? await client.ping() : await this.#tryWrite(client))
  }

  /**
   * Keeps a connection that only waits, such as a subscriber, on the same server as the link. It is reconnected once
   * the link has found a server that accepts writes, and not before, because each reconnection can lose messages.
   * A follower that `sendsWrites` must reconnect by itself on a refusal. It is sent a check instead of being dropped,
   * which could lose the reply to a write.
   */
  addFollower (client: Redis, { sendsWrites = false }: { sendsWrites?: boolean } = {}): void {
    const follower: Follower = { sendsWrites, ...this.#describe(client) }
    this.#followers.set(client, follower)
    client.once('ready', () => Object.assign(follower, this.#describe(client)))
  }

  removeFollower (client: Redis): void {
    this.#followers.delete(client)
  }

  /** Call it on a follower's new connection, which may have reached the old primary while the link did not. */
  checkFollower (client: Redis): void {
    this.#tryWrite(client).catch((error: unknown) => {
      const follower = this.#followers.get(client)
      if (follower !== undefined && needsNewConnection(error)) follower.isRefused = true
    })
  }

  /** Redis refuses this like any other write. It stores nothing, because the key never exists. */
  async #tryWrite (client: Redis): Promise<unknown> {
    try {
      return await client.set(this.#key, '', 'XX')
    } catch (error) {
      // A full server is still the primary, and still serves reads and deletions.
      if (hasReplyCode(error, 'NOPERM') || hasReplyCode(error, 'OOM')) return undefined
      throw error
    }
  }

  #schedule (delay: number): void {
    const timer = this.#timer = setTimeout(() => {
      this.#poll().catch(() => false).then((isWritable) => {
        if (this.#timer === timer) this.#schedule(isWritable ? CHECK_EVERY_MS : RETRY_EVERY_MS)
      })
    }, delay).unref()
  }

  async #poll (): Promise<boolean> {
    const { client } = this.#link
    if (client.status === 'connect' && this.#refusals !== this.#reconnector.refusals) this.#leaveIfLoading()
    if (client.status !== 'ready') return false
    try {
      await this.check()
    } catch (error) {
      const err = error instanceof Error ? error.cause : undefined
      if (needsNewConnection(err) && !this.#isReported) {
        this.#log.warn({ err }, 'Redis refuses writes, so its connection is replaced until it accepts them')
        this.#isReported = true
      }
      return false
    }
    this.#isReported = false
    this.#refusals = this.#reconnector.refusals
    this.#moveFollowers()
    return true
  }

  /** A demoted primary may load the new primary's data, and a client that connects to it waits for as long. */
  #leaveIfLoading (): void {
    const { client } = this.#link
    client.info('persistence').then((info) => {
      if (client.status === 'connect' && /^loading:1/m.test(info)) client.disconnect(true)
    }, () => {})
  }

  #moveFollowers (): void {
    for (const [client, follower] of this.#followers) {
      const now = this.#describe(client)
      const isLeftBehind = now.socket === follower.socket && now.linkSocket !== follower.linkSocket
      const mustMove = isLeftBehind || follower.isRefused || now.refusals !== follower.refusals
      Object.assign(follower, now)
      if (!mustMove) continue
      if (client.status === 'ready' && follower.sendsWrites) this.#tryWrite(client).catch(() => {})
      else if (client.status === 'ready' || client.status === 'connect') now.socket?.destroy()
    }
  }

  #describe (client: Redis): Omit<Follower, 'sendsWrites'> {
    return { socket: getSocket(client), linkSocket: getSocket(this.client), refusals: this.#refusals, isRefused: false }
  }
}
