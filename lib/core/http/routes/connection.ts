import type { FastifyReply, FastifyRequest } from 'fastify'
import { hasActiveResponse, isUpgrade } from '../../../shared/node-internals.js'

/**
 * Whether the response waits behind another on a pipelined HTTP/1 connection. Node writes such a response when the
 * previous one ends, so its streams and write callbacks would run in the previous request's async context.
 */
export function isQueued (request: FastifyRequest, reply: FastifyReply): boolean {
  return reply.raw.socket === null && hasActiveResponse(request.raw.socket)
}

export function hasBody ({ raw }: FastifyRequest): boolean {
  if (raw.method === 'GET' || raw.method === 'HEAD') return false
  return (
    raw.httpVersionMajor === 2 ||
    raw.headers['content-length'] !== undefined ||
    raw.headers['transfer-encoding'] !== undefined
  )
}

/** Whether the client left before the request's body was read. */
export function isBodyLost (request: FastifyRequest): boolean {
  return hasBody(request) && !request.raw.readableEnded
}

export function isClosed ({ raw }: FastifyReply): boolean {
  return raw.destroyed || (raw as { stream?: { destroyed: boolean } }).stream?.destroyed === true
}

/**
 * Closes the socket of a refused upgrade request. Node no longer manages that socket, and the refusal skips the hooks
 * of the WebSocket plugin that would.
 */
export function closeIfUpgrade (request: FastifyRequest, reply: FastifyReply): void {
  if (!isUpgrade(request.raw)) return
  const { socket } = request.raw
  socket.on('error', () => {})
  reply.raw.once('finish', () => socket.destroySoon())
}
