import {
  assertLive,
  getTenantHandle,
  type PluginApi,
  type Scope,
  type TenantHandle
} from '../../core/plugin-api/index.js'
import { TenancyError } from '../../shared/errors.js'
import { Feed, isOfKind, type FeedParts, type Kind, type Topic } from './feed.js'
import { Listeners } from './listeners.js'

const MAX_PER_TENANT = 10_000
const MAX_IN_ALL = 200_000

/** What one scope, or the central site, has subscribed to and listens with. */
interface Member {
  readonly scope: Scope | null
  readonly handle: TenantHandle | null
  readonly prefix: string
  readonly listeners: Listeners
  /** With the number of `subscribe` calls for each that have not failed. */
  readonly topics: Map<Topic, number>
}

/** Shares one connection's subscriptions among scopes, each of which has them as if the connection were its own. */
export class Hub {
  /** Added with no tenant current. They hear each message of any tenant once, as that tenant. */
  readonly everyTenant: Listeners = new Listeners()
  readonly #api: PluginApi
  readonly #log: FeedParts['log']
  readonly #feed: Feed
  readonly #members = new WeakMap<object, Member>()
  readonly #byTopic = new Map<Topic, Set<Member>>()
  readonly #countByPrefix = new Map<string, number>()
  #count = 0

  constructor (parts: FeedParts) {
    this.#api = parts.api
    this.#log = parts.log
    this.#feed = new Feed(parts, this.#byTopic, (topic, names, message) => this.#deliver(topic, names, message))
  }

  memberOf (scope: Scope | null, prefix: string): Member {
    let member = this.#members.get(scope ?? this)
    if (member === undefined) {
      member = {
        scope, handle: scope === null ? null : getTenantHandle(scope),
        prefix,
        listeners: new Listeners(),
        topics: new Map()
      }
      this.#members.set(scope ?? this, member)
    }
    return member
  }

  async subscribe (scope: Scope | null, prefix: string, topics: readonly Topic[]): Promise<number> {
    const member = this.memberOf(scope, prefix)
    const added = new Set(topics.filter((topic) => !member.topics.has(topic)))
    if ((this.#countByPrefix.get(prefix) ?? 0) + added.size > MAX_PER_TENANT || this.#count + added.size > MAX_IN_ALL) {
      throw new TenancyError(
        'REDIS_UNAVAILABLE',
        `Too many subscriptions: the limits are ${MAX_PER_TENANT} for a tenant and ${MAX_IN_ALL} in all`
      )
    }
    for (const topic of added) this.#byTopic.set(topic, (this.#byTopic.get(topic) ?? new Set<Member>()).add(member))
    for (const topic of topics) member.topics.set(topic, (member.topics.get(topic) ?? 0) + 1)
    this.#tally(prefix, added.size)
    try {
      await this.#feed.add(topics)
      if (scope !== null) assertLive(scope)
    } catch (error) {
      for (const topic of topics) {
        if (member.topics.has(topic)) { member.topics.set(topic, (member.topics.get(topic) ?? 1) - 1) }
      }
      this.#feed.remove(this.#leave(member, topics.filter((topic) => member.topics.get(topic) === 0)))
      throw error
    }
    return member.topics.size
  }

  /** With no topics, from all of the kind. */
  async unsubscribe (scope: Scope | null, prefix: string, kind: Kind, topics: readonly Topic[]): Promise<number> {
    const member = this.memberOf(scope, prefix)
    await this.#feed.remove(
      this.#leave(
        member,
        topics.length > 0 ? topics : [...member.topics.keys()].filter((topic) => isOfKind(kind, topic))
      )
    )
    return member.topics.size
  }

  /** Goes by revocation and not by id, so that late news of a purge spares a newer tenant with the same id. */
  dropRevoked (): void {
    const ended: Topic[] = []
    for (const [topic, members] of this.#byTopic) {
      for (const member of members) {
        if (member.handle?.revoked === true) { ended.push(...this.#leave(member, [topic])) }
      }
    }
    this.#feed.remove(ended)
  }

  close (): void {
    this.#feed.close()
    this.#byTopic.clear()
  }

  /** Returns the topics that the member did have. */
  #leave (member: Member, topics: readonly Topic[]): Topic[] {
    const left = topics.filter((topic) => member.topics.delete(topic))
    for (const topic of left) {
      const members = this.#byTopic.get(topic)
      members?.delete(member)
      if (members?.size === 0) this.#byTopic.delete(topic)
    }
    this.#tally(member.prefix, -left.length)
    return left
  }

  #tally (prefix: string, change: number): void {
    const count = (this.#countByPrefix.get(prefix) ?? 0) + change
    if (count === 0) this.#countByPrefix.delete(prefix)
    else this.#countByPrefix.set(prefix, count)
    this.#count += change
  }

  #deliver (topic: Topic, names: Buffer[], message: Buffer): void {
    const event = isOfKind('subscribe', topic) ? 'message' : 'pmessage'
    let isFirst = true
    for (const member of [...this.#byTopic.get(topic) ?? []]) {
      const { scope, handle, prefix } = member
      if (handle?.revoked === true) {
        this.#feed.remove(this.#leave(member, [...member.topics.keys()]))
        continue
      }
      const parts = [...names.map((name) => name.subarray(prefix.length)), message]
      const report = (err: unknown): void =>
        this.#log.error({ err, tenantId: handle?.tenant.id }, 'a Redis message listener failed')
      member.listeners.emit(event, parts, (call) => {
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
