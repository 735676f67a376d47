import {
  assertLive,
  getTenantHandle,
  type PluginApi,
  type Scope,
  type TenantHandle
} from '../../core/plugin-api/index.js'
import { TenancyError } from '../../shared/errors.js'
import { Listeners } from './listeners.js'
import {
  isOfKind,
  SubscriberConnection,
  type SubscriberParts,
  type SubscriptionKind,
  type Topic
} from './subscriber-connection.js'

const MAX_PER_TENANT = 10_000
const MAX_IN_ALL = 200_000

/** The subscriptions and listeners of one scope, or of the central site. */
interface ScopeSubscriptions {
  readonly scope: Scope | null
  readonly handle: TenantHandle | null
  readonly prefix: string
  readonly listeners: Listeners
  /** Each topic, with the number of `subscribe()` calls for it that have not failed. */
  readonly topics: Map<Topic, number>
}

/** Shares one subscriber connection among all scopes. Each scope behaves as if it had a connection of its own. */
export class SubscriptionManager {
  /**
   * Listeners that were added with no tenant current. They get each message of every tenant once, and run as that
   * tenant.
   */
  readonly everyTenant: Listeners = new Listeners()
  readonly #api: PluginApi
  readonly #log: SubscriberParts['log']
  readonly #connection: SubscriberConnection
  readonly #byScope = new WeakMap<object, ScopeSubscriptions>()
  readonly #byTopic = new Map<Topic, Set<ScopeSubscriptions>>()
  readonly #countByPrefix = new Map<string, number>()
  #count = 0

  constructor (parts: SubscriberParts) {
    this.#api = parts.api
    this.#log = parts.log
    this.#connection = new SubscriberConnection(parts, this.#byTopic, (topic, names, message) =>
      this.#deliver(topic, names, message)
    )
  }

  getSubscriptions (scope: Scope | null, prefix: string): ScopeSubscriptions {
    let subscriber = this.#byScope.get(scope ?? this)
    if (subscriber === undefined) {
      subscriber = {
        scope,
        handle: scope === null ? null : getTenantHandle(scope),
        prefix,
        listeners: new Listeners(),
        topics: new Map()
      }
      this.#byScope.set(scope ?? this, subscriber)
    }
    return subscriber
  }

  async subscribe (scope: Scope | null, prefix: string, topics: readonly Topic[]): Promise<number> {
    const subscriber = this.getSubscriptions(scope, prefix)
    const added = new Set(topics.filter((topic) => !subscriber.topics.has(topic)))
    if ((this.#countByPrefix.get(prefix) ?? 0) + added.size > MAX_PER_TENANT || this.#count + added.size > MAX_IN_ALL) {
      throw new TenancyError(
        'REDIS_UNAVAILABLE',
        `Too many subscriptions: the limits are ${MAX_PER_TENANT} for a tenant and ${MAX_IN_ALL} in all`
      )
    }
    for (const topic of added) {
      this.#byTopic.set(topic, (this.#byTopic.get(topic) ?? new Set<ScopeSubscriptions>()).add(subscriber))
    }
    for (const topic of topics) subscriber.topics.set(topic, (subscriber.topics.get(topic) ?? 0) + 1)
    this.#adjustCount(prefix, added.size)
    try {
      await this.#connection.add(topics)
      if (scope !== null) assertLive(scope)
    } catch (error) {
      for (const topic of topics) {
        if (subscriber.topics.has(topic)) { subscriber.topics.set(topic, (subscriber.topics.get(topic) ?? 1) - 1) }
      }
      this.#connection.remove(
        this.#removeTopics(
          subscriber,
          topics.filter((topic) => subscriber.topics.get(topic) === 0)
        )
      )
      throw error
    }
    return subscriber.topics.size
  }

  /** With no topics, unsubscribes from every topic of that kind. */
  async unsubscribe (
    scope: Scope | null,
    prefix: string,
    kind: SubscriptionKind,
    topics: readonly Topic[]
  ): Promise<number> {
    const subscriber = this.getSubscriptions(scope, prefix)
    await this.#connection.remove(
      this.#removeTopics(
        subscriber,
        topics.length > 0 ? topics : [...subscriber.topics.keys()].filter((topic) => isOfKind(kind, topic))
      )
    )
    return subscriber.topics.size
  }

  /**
   * Ends the subscriptions of purged tenants. It checks handles and not ids, so that a late notice of a purge does not
   * affect a newer tenant with the same id.
   */
  dropRevoked (): void {
    const ended: Topic[] = []
    for (const [topic, subscribers] of this.#byTopic) {
      for (const subscriber of subscribers) {
        if (subscriber.handle?.revoked === true) { ended.push(...this.#removeTopics(subscriber, [topic])) }
      }
    }
    this.#connection.remove(ended)
  }

  close (): void {
    this.#connection.close()
    this.#byTopic.clear()
  }

  /** Returns those of the topics that the subscriber had. */
  #removeTopics (subscriber: ScopeSubscriptions, topics: readonly Topic[]): Topic[] {
    const left = topics.filter((topic) => subscriber.topics.delete(topic))
    for (const topic of left) {
      const subscribers = this.#byTopic.get(topic)
      subscribers?.delete(subscriber)
      if (subscribers?.size === 0) this.#byTopic.delete(topic)
    }
    this.#adjustCount(subscriber.prefix, -left.length)
    return left
  }

  #adjustCount (prefix: string, change: number): void {
    const count = (this.#countByPrefix.get(prefix) ?? 0) + change
    if (count === 0) this.#countByPrefix.delete(prefix)
    else this.#countByPrefix.set(prefix, count)
    this.#count += change
  }

  #deliver (topic: Topic, names: Buffer[], message: Buffer): void {
    const event = isOfKind('subscribe', topic) ? 'message' : 'pmessage'
    let isFirst = true
    for (const subscriber of [...this.#byTopic.get(topic) ?? []]) {
      const { scope, handle, prefix } = subscriber
      if (handle?.revoked === true) {
        this.#connection.remove(this.#removeTopics(subscriber, [...subscriber.topics.keys()]))
        continue
      }
      const parts = [...names.map((name) => name.subarray(prefix.length)), message]
      const report = (err: unknown): void =>
        this.#log.error({ err, tenantId: handle?.tenant.id }, 'a Redis message listener failed')
      subscriber.listeners.emit(event, parts, (call) => {
        const release = scope?.hold()
        this.#api.runInScope(scope, async () => await call()).catch(report).finally(release)
      })
      if (isFirst && handle !== null) {
        this.everyTenant.emit(event, parts, (call) => { this.#api.runAsTenant(handle, call).catch(report) })
      }
      isFirst = false
    }
  }
}
