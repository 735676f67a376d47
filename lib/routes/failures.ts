import type { FastifyReply, FastifyRequest } from 'fastify'
import type { TenancyError } from '../errors.js'
import type { FailureHook } from './options.js'

/** Lets the app's hook answer a failure, and tells whether it did. */
export async function offerFailure (
  hook: FailureHook | undefined, error: TenancyError, request: FastifyRequest, reply: FastifyReply
): Promise<boolean> {
  if (error.headers !== undefined) reply.headers(error.headers)
  if (hook === undefined) return false
  // `reply.sent` stays false while an onSend hook or a stream is at work, so the call itself has to be seen.
  const { send } = reply
  let isSent = false
  const answered = new Promise<void>((resolve) => {
    reply.send = function (this: FastifyReply, payload?: unknown) {
      isSent = true
      resolve()
      return send.call(this, payload)
    }
  })
  try {
    await Promise.race([hook(error, request, reply), answered])
  } finally {
    reply.send = send
  }
  return isSent || reply.sent
}
