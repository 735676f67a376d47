import type { FastifyReply, FastifyRequest } from 'fastify'
import type { TenancyError } from '../../../shared/errors.js'
import type { FailureHook } from './options.js'

/** The kinds of refusal that a browser can be sent to a page for. */
export type Refusal = 'login' | 'denied' | 'unsupportedType' | 'invalidHierarchy'

/** Lets each hook in turn answer a failure, and tells whether one did. */
export async function runFailureHooks (
  hooks: ReadonlyArray<FailureHook | undefined>, error: TenancyError, request: FastifyRequest, reply: FastifyReply
): Promise<boolean> {
  if (error.headers !== undefined) reply.headers(error.headers)
  for (const hook of hooks) {
    if (hook !== undefined && await isAnsweredBy(reply, () => hook(error, request, reply))) { return true }
  }
  return false
}

/** Waits until the work has ended or has sent the reply, and tells whether it sent it. */
export async function isAnsweredBy (reply: FastifyReply, work: () => unknown): Promise<boolean> {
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
    await Promise.race([work(), answered])
  } finally {
    reply.send = send
  }
  return isSent || reply.sent
}
