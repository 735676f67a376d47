import type { FastifyBaseLogger } from 'fastify'
import type { Redis } from 'ioredis'
import type { PluginApi } from '../../core/plugin-api/index.js'
import { TenancyError } from '../../shared/errors.js'
import { RedisLink } from '../../shared/redis/link.js'
import { openSubscriber, type Subscriber } from '../../shared/redis/subscriber.js'
import type { WriteMonitor } from '../../shared/redis/write-monitor.js'

export type SubscriptionKind = 'subscribe' | 'psubscribe'

/** Identifies a subscription: `s` for a channel or `p` for a pattern, and then the prefixed name in Latin-1. */
export type Topic = string

export const toTopic = (kind: SubscriptionKind, name: string | Buffer): Topic =>
  kind.charAt(0) + Buffer.from(name).toString('latin1')
export const isOfKind = (kind: SubscriptionKind, topic: Topic): boolean => topic.charAt(0) === kind.charAt(0)

const BATCH = 500

export interface SubscriberParts {
  readonly monitor: WriteMonitor
  readonly timeout: number
  readonly log: FastifyBaseLogger
  readonly api: PluginApi
}

/**
 * The single connection that carries all subscriptions for one client. It keeps the server's subscriptions equal to
 * `wanted`.
 */
export class SubscriberConnection {
  readonly #parts: SubscriberParts
  readonly #wanted: ReadonlyMap<Topic, unknown>
  readonly #deliver: (topic: Topic, names: Buffer[], message: Buffer) => void
  #open: { subscriber: Subscriber, link: RedisLink } | undefined
  #isClosed = false

  constructor (
    parts: SubscriberParts,
    wanted: ReadonlyMap<Topic, unknown>,
    deliver: (topic: Topic, names: Buffer[], message: Buffer) => void
  ) {
    this.#parts = parts
    this.#wanted = wanted
    this.#deliver = deliver
  }

  async add (topics: readonly Topic[]): Promise<void> {
    if (this.#isClosed) throw new TenancyError('CLOSED', 'The app is closed')
    const { link } = this.#open ??= this.#parts.api.runInScope(null, () => this.#connect())
    await link.call((client) => this.#send(client, true, topics))
  }

  /**
   * Never fails. A message for a removed topic has no subscriber, and after a reconnect the topic is not subscribed
   * again.
   */
  async remove (topics: readonly Topic[]): Promise<void> {
    if (this.#isClosed || this.#open?.subscriber.client.status !== 'ready') return
    await this.#open.link.call((client) => this.#send(client, false, topics)).catch(() => {})
  }

  close (): void {
    this.#isClosed = true
    this.#open?.subscriber.close()
  }

  #connect (): { subscriber: Subscriber, link: RedisLink } {
    const { monitor, log, timeout } = this.#parts
    const subscriber = openSubscriber(monitor, log, (fresh) => {
      this.#send(fresh, true, [...this.#wanted.keys()]).catch((err: unknown) =>
        log.warn({ err }, 'could not renew the Redis subscriptions')
      )
    })
    subscriber.client.on('messageBuffer', (channel: Buffer, message: Buffer) =>
      this.#deliver(toTopic('subscribe', channel), [channel], message)
    )
    subscriber.client.on('pmessageBuffer', (pattern: string | Buffer, channel: Buffer, message: Buffer) => {
      this.#deliver(toTopic('psubscribe', pattern), [Buffer.from(pattern), channel], message)
    })
    return { subscriber, link: new RedisLink(subscriber.client, timeout) }
  }

  async #send (client: Redis, isWanted: boolean, topics: readonly Topic[]): Promise<void> {
    const sent: Array<Promise<unknown>> = []
    for (const [kind, opposite] of [['subscribe', 'unsubscribe'], ['psubscribe', 'punsubscribe']] as const) {
      // `wanted` is read again, because it may have changed while this call waited for the connection.
      const names = topics
        .filter((topic) => isOfKind(kind, topic) && this.#wanted.has(topic) === isWanted)
        .map((topic) => Buffer.from(topic.slice(1), 'latin1'))
      for (let at = 0; at < names.length; at += BATCH) {
        sent.push(client.call(isWanted ? kind : opposite, names.slice(at, at + BATCH)))
      }
    }
    await Promise.all(sent)
  }
}
