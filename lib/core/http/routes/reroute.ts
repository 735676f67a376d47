import type { FastifyReply, FastifyRequest } from 'fastify'
import { REROUTED, setRequestScope } from './request-scope.js'

/**
 * Passes the raw request to the router again. The first route's remaining hooks are skipped, and its log is silenced.
 */
export function reroute (request: FastifyRequest, reply: FastifyReply): true {
  setRequestScope(request, REROUTED)
  reply.log = reply.log.child({}, { level: 'silent' })
  reply.hijack()
  request.server.routing(request.raw, reply.raw)
  return true
}
