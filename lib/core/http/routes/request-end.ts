import type { FastifyReply } from 'fastify'
import { isClosed } from './connection.js'

/**
 * Calls back once a request has been answered and its response has closed. Neither is enough alone: a handler runs on
 * after its client has gone, and a stream is still read after its handler has returned.
 */
export class RequestEnd {
  readonly #reply: FastifyReply
  #callback: (() => void) | undefined
  #isClosed = false
  #isAnswered = false
  #isReplyAwaited = false

  constructor (reply: FastifyReply, callback: () => void) {
    this.#reply = reply
    this.#callback = callback
    const { then } = reply
    reply.then = (fulfilled, rejected) => {
      this.#isReplyAwaited = true
      then.call(reply, fulfilled, rejected)
    }
    if (isClosed(reply)) this.#onClose(reply)
    else reply.raw.once('close', () => this.#onClose(reply))
  }

  /**
   * A handler that returns `reply` will send it later. Before Fastify 5.12.9, its promise also fulfils if the client
   * disconnects first, although the handler's work goes on.
   */
  readonly onHandlerFulfilled = (): void => {
    if (!this.#isReplyAwaited || this.#reply.raw.headersSent) this.markAnswered()
  }

  readonly markAnswered = (): void => {
    this.#isAnswered = true
    if (!this.#isClosed) return
    this.#callback?.()
    this.#callback = undefined
  }

  #onClose (reply: FastifyReply): void {
    this.#isClosed = true
    if (this.#isAnswered || reply.sent) return this.markAnswered()
    // A closed response emits no more events, so a late reply is detected by intercepting `end()`.
    const { raw } = reply
    const { end } = raw
    raw.end = (...args: unknown[]) => {
      setImmediate(this.markAnswered)
      return Reflect.apply(end, raw, args)
    }
  }
}
