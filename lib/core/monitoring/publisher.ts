import { AsyncResource } from 'node:async_hooks'
import { channel, type Channel } from 'node:diagnostics_channel'
import { performance } from 'node:perf_hooks'
import type { FastifyBaseLogger } from 'fastify'
import { isThenable } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { listSubscribers, type ChannelSubscriber } from '../../shared/node-internals.js'
import type { Outcome, TenancyChannels } from './messages.js'

export interface PublisherContext {
  readonly namespace: string
  readonly log: FastifyBaseLogger
  readonly detach: <T>(work: () => T) => T
}

export function toErrorCode (error: unknown): NonNullable<Outcome['code']> {
  return error instanceof TenancyError ? error.code : 'UNKNOWN'
}

/**
 * Publishes one app's messages on a diagnostics channel. It is not a TracingChannel, because a store that is bound to
 * one changes the async context of the traced work.
 */
export class Publisher<Name extends keyof TenancyChannels> {
  readonly channel: Channel
  readonly #context: PublisherContext

  constructor (name: Name, origin: PublisherContext) {
    this.channel = channel(name)
    this.#context = origin
  }

  /** Starts the clock, and returns the function that publishes the outcome. */
  begin (): (fields: Omit<TenancyChannels[Name], 'namespace' | 'duration'>) => void {
    const start = performance.now()
    return (fields) => {
      if (!this.channel.hasSubscribers) return
      const message = Object.freeze({
        namespace: this.#context.namespace,
        ...fields,
        duration: performance.now() - start
      })
      // `channel.publish()` turns a subscriber's error into an uncaught exception, which would end every tenant's
      // requests. So the subscribers are called one by one, if Node lets them be listed.
      const subscribers = listSubscribers(this.channel) ?? [(value: unknown) => this.channel.publish(value)]
      for (const subscriber of subscribers) this.#deliver(subscriber, message)
    }
  }

  #deliver (subscriber: ChannelSubscriber, message: unknown): void {
    const { name } = this.channel
    const failed = (err: unknown): void =>
      this.#context.log.error({ err, channel: name }, 'a subscriber of a tenancy channel failed')
    try {
      // In its own AsyncResource, a subscriber that calls `enterWith()` cannot change the context of the request or its
      // socket.
      const result = new AsyncResource('fastify-tenancy.publish').runInAsyncScope(() =>
        this.#context.detach(() => subscriber(message, name))
      )
      if (isThenable(result)) result.then(undefined, failed)
    } catch (error) {
      failed(error)
    }
  }
}
