// Everything in this package that depends on undocumented parts of Node.
import type { Channel } from 'node:diagnostics_channel'
import { IncomingMessage, ServerResponse } from 'node:http'
import { Socket } from 'node:net'
import { TenancyError } from './errors.js'

export type ChannelSubscriber = (message: unknown, name: string | symbol) => unknown

/** Whether Node is writing an HTTP/1 response on this socket. */
export function hasActiveResponse (socket: object | null): boolean {
  return (socket as { _httpMessage?: unknown } | null)?._httpMessage != null
}

/** Whether the request upgraded its connection, as a WebSocket handshake does. */
export function isUpgrade (request: object): boolean {
  return (request as { upgrade?: unknown }).upgrade === true
}

/** A channel's subscribers, or `undefined` on a Node that keeps them in another way. Callers can do without them. */
export function listSubscribers (channel: Channel): ChannelSubscriber[] | undefined {
  const subscribers: unknown = Reflect.get(channel, '_subscribers')
  const isKnownShape = Array.isArray(subscribers) && subscribers.every((each) => typeof each === 'function')
  return isKnownShape ? [...subscribers] : undefined
}

/**
 * Runs at boot. Without `hasActiveResponse`, a pipelined request could not be held back, and its response would be
 * streamed as the tenant of the request before it. The socket here is never connected.
 */
export function assertKnownNode (): void {
  const socket = new Socket()
  const response = new ServerResponse(new IncomingMessage(socket))
  response.assignSocket(socket)
  const isKnown = hasActiveResponse(socket)
  response.detachSocket(socket)
  if (isKnown) return
  throw new TenancyError(
    'UNSUPPORTED',
    `This release of fastify-tenancy cannot keep tenants apart on Node ${process.version}. Upgrade fastify-tenancy`
  )
}
