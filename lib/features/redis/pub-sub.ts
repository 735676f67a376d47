import { isUtf8 } from 'node:buffer'
import type { ResourceOwner } from '../../core/plugin-api/index.js'
import { hasCode, TenancyError } from '../../shared/errors.js'
import type { RedisLink } from '../../shared/redis/link.js'
import { flatten, takeCallback, withCallback } from './arguments.js'
import type { Connection } from './connection.js'
import { topicOf, type Kind } from './feed.js'
import type { Hub } from './hub.js'
import { prefixed } from './key-finders.js'
import type { Listener, Listeners } from './listeners.js'

export interface Backend {
  readonly connection: Connection
  readonly link: RedisLink
  readonly hub: Hub
  /** Only then may a listener hear every tenant. Later, a call with no tenant is most likely a central request's. */
  readonly isBooting: () => boolean
}

/** The part of a view that listens. It keeps nothing: subscriptions and listeners belong to the scope of the call. */
export class PubSub {
  readonly #backend: Backend
  readonly #owner: ResourceOwner
  readonly #isPinned: boolean

  /** `isPinned` says that the view was made for one tenant, and so may never listen to all. */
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
    const { connection, hub, isBooting } = this.#backend
    try {
      const scope = this.#owner.scope()
      return hub.memberOf(scope, connection.prefixOf(scope)).listeners
    } catch (error) {
      if (hasCode(error, 'NO_TENANT') && !this.#isPinned && isBooting()) return hub.everyTenant
      throw error
    }
  }

  // Tidying up runs in a socket's close handler, where a purge must not become an uncaught error.
  #remove (work: (listeners: Listeners) => void): void {
    try {
      work(this.#listeners())
    } catch (error) {
      if (!hasCode(error, 'NOT_FOUND')) throw error
    }
  }

  #change (kind: Kind, isOn: boolean, args: unknown[]): Promise<number> {
    const callback = takeCallback(args)
    const changed = this.#apply(kind, isOn, args)
    return withCallback(
      isOn ? changed : changed.catch((error: unknown) => (hasCode(error, 'NOT_FOUND') ? 0 : Promise.reject(error))),
      callback
    )
  }

  async #apply (kind: Kind, isOn: boolean, args: unknown[]): Promise<number> {
    const { connection, hub } = this.#backend
    const scope = this.#owner.scope()
    const prefix = connection.prefixOf(scope)
    const names = flatten(args)
    const topics = names.map((name) => topicOf(kind, prefixed(prefix, name)))
    if (!isOn) return await hub.unsubscribe(scope, prefix, kind, topics)
    if (topics.length === 0) throw new TenancyError('INVALID', `${kind} needs something to subscribe to`)
    // ioredis decodes the pattern of each message, so one that is not text would never be recognised.
    if (kind === 'psubscribe' && names.some((name) => typeof name === 'object' && !isUtf8(name))) {
      throw new TenancyError('INVALID', 'A pattern must be UTF-8 text')
    }
    return await hub.subscribe(scope, prefix, topics)
  }
}
