import type { FastifyReply } from 'fastify'
import { isClosed } from './connection.js'

/**
 * Calls back once a request has been answered and its response has closed. Neither is enough alone: a handler runs on
 * after its client has gone, and a stream is still read after its handler has returned.
 */
export class RequestEnd {
  #callback: (() => void) | undefined
  #isClosed = false
  #isAnswered = false

  constructor (reply: FastifyReply, callback: () => void) {
    this.#callback = callback
    if (isClosed(reply)) this.#onClose(reply)
    else reply.raw.once('close', () => this.#onClose(reply))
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
