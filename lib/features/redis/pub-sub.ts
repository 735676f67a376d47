import { isUtf8 } from 'node:buffer'
import type { ResourceOwner } from '../../core/plugin-api/index.js'
import { hasCode, TenancyError } from '../../shared/errors.js'
import type { WriteMonitor } from '../../shared/redis/write-monitor.js'
import { flatten, takeCallback, withCallback } from './arguments.js'
import type { Connection } from './connection.js'
import { addPrefix } from './key-prefixers.js'
import type { Listener, Listeners } from './listeners.js'
import { toTopic, type SubscriptionKind } from './subscriber-connection.js'
import type { SubscriptionManager } from './subscription-manager.js'

export interface Backend {
  readonly connection: Connection
  readonly monitor: WriteMonitor
  readonly subscriptions: SubscriptionManager
  /**
   * A listener for all tenants may be added only during boot. A later call with no tenant is more likely a mistake in a
   * central route.
   */
  readonly isBooting: () => boolean
}

/**
 * The pub/sub methods of `scope.redis`. Subscriptions and listeners are stored with the calling scope, and not here.
 */
export class PubSub {
  readonly #backend: Backend
  readonly #owner: ResourceOwner
  readonly #isPinned: boolean

  /** `isPinned` means that the view was made for one tenant, so it may never listen to all tenants. */
  constructor (backend: Backend, owner: ResourceOwner, isPinned: boolean) {
    this.#backend = backend
    this.#owner = owner
    this.#isPinned = isPinned
  }

  subscribe (...args: unknown[]): Promise<number> { return this.#change('subscribe', true, args) }
  psubscribe (...args: unknown[]): Promise<number> { return this.#change('psubscribe', true, args) }
  unsubscribe (...args: unknown[]): Promise<number> { return this.#change('subscribe', false, args) }
  punsubscribe (...args: unknown[]): Promise<number> { return this.#change('psubscribe', false, args) }

  on (event: string, listener: Listener): this {
    this.#listeners().add(event, listener, false)
    return this
  }

  once (event: string, listener: Listener): this {
    this.#listeners().add(event, listener, true)
    return this
  }

  off (event: string, listener: Listener): this {
    this.#remove((listeners) => listeners.remove(event, listener))
    return this
  }

  removeAllListeners (event?: string): this {
    this.#remove((listeners) => listeners.clear(event))
    return this
  }

  addListener (event: string, listener: Listener): this { return this.on(event, listener) }
  removeListener (event: string, listener: Listener): this { return this.off(event, listener) }

  #listeners (): Listeners {
    const { connection, subscriptions, isBooting } = this.#backend
    try {
      const scope = this.#owner.scope()
      return subscriptions.getSubscriptions(scope, connection.getPrefix(scope)).listeners
    } catch (error) {
      if (hasCode(error, 'NO_TENANT') && !this.#isPinned && isBooting()) return subscriptions.everyTenant
      throw error
    }
  }

  // Ignores a purged tenant. Listeners are often removed in a socket's close handler, where an error would be uncaught.
  #remove (work: (listeners: Listeners) => void): void {
    try {
      work(this.#listeners())
    } catch (error) {
      if (!hasCode(error, 'NOT_FOUND')) throw error
    }
  }

  #change (kind: SubscriptionKind, isOn: boolean, args: unknown[]): Promise<number> {
    const callback = takeCallback(args)
    const changed = this.#apply(kind, isOn, args)
    return withCallback(
      isOn ? changed : changed.catch((error: unknown) => (hasCode(error, 'NOT_FOUND') ? 0 : Promise.reject(error))),
      callback
    )
  }

  async #apply (kind: SubscriptionKind, isOn: boolean, args: unknown[]): Promise<number> {
    const { connection, subscriptions } = this.#backend
    const scope = this.#owner.scope()
    const prefix = connection.getPrefix(scope)
    const names = flatten(args)
    const topics = names.map((name) => toTopic(kind, addPrefix(prefix, name)))
    if (!isOn) return await subscriptions.unsubscribe(scope, prefix, kind, topics)
    if (topics.length === 0) throw new TenancyError('INVALID', `${kind} needs something to subscribe to`)
    // ioredis decodes the pattern of each message as UTF-8, so a binary pattern would never match its subscription.
    if (kind === 'psubscribe' && names.some((name) => typeof name === 'object' && !isUtf8(name))) {
      throw new TenancyError('INVALID', 'A pattern must be UTF-8 text')
    }
    return await subscriptions.subscribe(scope, prefix, topics)
  }
}
