import type { ChainableCommander, Redis } from 'ioredis'
import type { CommandName } from './commands.js'

type Scan = 'scan' | 'hscan' | 'sscan' | 'zscan'
type Subscription = 'subscribe' | 'psubscribe' | 'unsubscribe' | 'punsubscribe'
type MethodName = `${CommandName | 'call'}${'' | 'Buffer'}` | `${Scan}${'' | 'Buffer'}Stream` | Subscription

/** The listener of each event. Channels and patterns come without the prefix. */
export interface RedisListeners {
  message: (channel: string, message: string) => unknown
  messageBuffer: (channel: Buffer, message: Buffer) => unknown
  pmessage: (pattern: string, channel: string, message: string) => unknown
  pmessageBuffer: (pattern: string, channel: Buffer, message: Buffer) => unknown
}

/** ioredis's commands, on one tenant's keys and channels. */
export interface TenantRedis extends Pick<Redis, Extract<keyof Redis, MethodName>> {
  /** The prefix of each of the tenant's keys and channels on the server. */
  readonly prefix: string
  /** The same tenant's view of a client in the option `connections`. */
  connection (name: string): TenantRedis
  /** A refused command throws at once, and then none of the pipeline is sent. */
  pipeline (commands?: unknown[][]): ChainableCommander
  /** A transaction, sent whole by `exec()`. */
  multi (commands?: unknown[][] | { pipeline: true }): ChainableCommander
  /**
   * Listens to this scope's subscriptions. A listener that is added through `app.tenancy` during boot gets every
   * tenant's messages, and runs as that tenant.
   */
  on<Event extends keyof RedisListeners> (event: Event, listener: RedisListeners[Event]): this
  once<Event extends keyof RedisListeners> (event: Event, listener: RedisListeners[Event]): this
  off<Event extends keyof RedisListeners> (event: Event, listener: RedisListeners[Event]): this
  addListener<Event extends keyof RedisListeners> (event: Event, listener: RedisListeners[Event]): this
  removeListener<Event extends keyof RedisListeners> (event: Event, listener: RedisListeners[Event]): this
  removeAllListeners (event?: keyof RedisListeners): this
}
