import type { FastifyReply, FastifyRequest } from 'fastify'
import type { TenancyError } from '../../../shared/errors.js'
import type { FailureHook } from './options.js'

/** The kinds of refusal for which a browser can be redirected to a page. */
export type Refusal = 'login' | 'denied' | 'unsupportedType' | 'invalidHierarchy'

/** Calls the failure hooks in turn until one sends a reply. Returns whether one did. */
export async function runFailureHooks (
  hooks: ReadonlyArray<FailureHook | undefined>, error: TenancyError, request: FastifyRequest, reply: FastifyReply
): Promise<boolean> {
  if (error.headers !== undefined) reply.headers(error.headers)
  for (const hook of hooks) {
    if (hook !== undefined && await isAnsweredBy(reply, () => hook(error, request, reply))) { return true }
  }
  return false
}

/** Waits until `work` has ended or has sent the reply. Returns whether it sent the reply. */
export async function isAnsweredBy (reply: FastifyReply, work: () => unknown): Promise<boolean> {
  // `send` is intercepted, because `reply.sent` stays false while an `onSend` hook or a stream is still running.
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
