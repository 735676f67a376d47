import type { FastifyReply } from 'fastify'
import type { PendingWork } from '../../scope/pending-work.js'
import type { ScopeState } from '../../scope/state.js'
import { isBodyLost, isClosed } from './connection.js'

// Some requests never signal their end, such as a long poll that drops its reply when the client leaves. Running work
// always refers to its request, so a request has ended at the latest when it is garbage-collected.
const abandoned = new FinalizationRegistry<PendingWork>((work) => work.end())

/**
 * Finds the end of a request, which no Fastify hook marks: a handler runs on after its client has gone, and a stream is
 * still read after its handler has returned. Until then it holds the request's scope, and counts the request as work in
 * progress. It creates no promise.
 */
export class RequestEnd {
  /** Whether the route's handler has been called. */
  isHandled = false
  readonly #reply: FastifyReply
  readonly #state: ScopeState
  readonly #work: PendingWork
  /** The calls of hooks and handlers that have not finished. */
  #calls = 0
  /** How many callers are awaiting `reply`, and how many of those will never be resumed. */
  #replyWaiters = 0
  #stalledWaiters = 0
  #isReplyAwaited = false
  #isClosed = false
  #isAnswered = false
  #isStreamed = false
  #isHolding = true
  #isCounted = true
  #isRegistered = false
  #discardsBody = false

  /** Takes over the hold that `state` began with. */
  constructor (reply: FastifyReply, state: ScopeState, work: PendingWork) {
    this.#reply = reply
    this.#state = state
    this.#work = work
    state.work = work
    work.begin()
    if (isClosed(reply)) this.#onClose()
    else reply.raw.on('close', () => this.#onClose())
  }

  beginCall (): void {
    this.#calls++
    this.#update()
  }

  endCall (): void {
    this.#calls--
    this.#update()
  }

  /**
   * A handler that returns `reply` will send it later. Before Fastify 5.12.9, its promise also fulfils if the client
   * disconnects first, although the handler's work goes on.
   */
  onHandlerSettled (isFulfilled: boolean): void {
    if (!isFulfilled || !this.#isReplyAwaited || this.#reply.raw.headersSent) this.#isAnswered = true
  }

  /**
   * For a request whose body will not be read to its end. Node discards only a body that nothing has begun to read, and
   * the connection would otherwise never reach the client's next request.
   */
  discardBodyAfterReply (): void {
    const { raw, request } = this.#reply
    if (this.#discardsBody || !isBodyLost(request)) return
    this.#discardsBody = true
    raw.once('finish', () => request.raw.unpipe().resume())
  }

  /** Takes the place of `reply.then`, which is passed as `then`. */
  awaitReply (then: FastifyReply['then'], fulfilled: () => void, rejected?: (error: Error) => void): void {
    this.#isReplyAwaited = true
    this.#replyWaiters++
    const onFulfilled = (): void => {
      this.#replyWaiters--
      fulfilled()
    }
    const onRejected = (error: Error): void => {
      this.#replyWaiters--
      if (rejected === undefined) this.#reply.log.warn({ err: error }, 'an awaited reply failed')
      else rejected(error)
    }
    then.call(this.#reply, onFulfilled, onRejected)
    if (this.#isClosed) this.#findStalledWaiters()
  }

  /** Since 5.12.9, Fastify never resumes a caller that awaits a reply whose client has gone. */
  #findStalledWaiters (): void {
    if (this.#replyWaiters === 0) return
    setImmediate(() => {
      this.#stalledWaiters = this.#replyWaiters
      this.#update()
    })
  }

  #onClose (): void {
    if (this.#isClosed) return
    this.#isClosed = true
    this.#findStalledWaiters()
    if (this.#reply.sent) this.#isAnswered = true
    if (!this.#isAnswered) this.#watchForLateReply()
    this.#update()
  }

  /** A closed response emits no `finish`, so a late reply is detected by intercepting `end()`, or by its stream. */
  #watchForLateReply (): void {
    const { raw } = this.#reply
    const { end } = raw
    raw.end = (...args: unknown[]) => {
      setImmediate(() => {
        this.#isAnswered = true
        this.#update()
      })
      return Reflect.apply(end, raw, args)
    }
    const onStream = (): void => {
      this.#isStreamed = true
      this.#update()
    }
    raw.once('pipe', onStream).once('unpipe', onStream)
  }

  #update (): void {
    if (!this.#isClosed) return
    const isRunning = this.#calls > this.#stalledWaiters
    this.#setCounted(isRunning || this.#expectsReply())
    const shouldHold = isRunning || !this.#isAnswered
    if (shouldHold === this.#isHolding) return
    this.#isHolding = shouldHold
    if (shouldHold) this.#state.retain()
    else this.#state.release()
  }

  /**
   * Whether the app's close should wait for a reply to a client that has gone. A response that has begun, such as an
   * event stream, is rarely ended after that, and a handler never starts if its request's body was cut off.
   */
  #expectsReply (): boolean {
    const { raw, request } = this.#reply
    return !this.#isAnswered && !this.#isStreamed && !raw.headersSent && (this.isHandled || !isBodyLost(request))
  }

  #setCounted (isCounted: boolean): void {
    if (isCounted && !this.#isCounted) this.#work.begin()
    if (!isCounted && this.#isCounted) this.#work.end()
    this.#isCounted = isCounted
    // Registering is slow, so it is left out for the usual request, whose reply was sent.
    const shouldRegister = isCounted && !this.#reply.sent
    if (shouldRegister && !this.#isRegistered) abandoned.register(this, this.#work, this)
    if (!shouldRegister && this.#isRegistered) abandoned.unregister(this)
    this.#isRegistered = shouldRegister
  }
}
