import { performance } from 'node:perf_hooks'
import { TenancyError } from '../../shared/errors.js'
import { EventLoopCounter } from './event-loop-counter.js'

/** Who asks for a connection: a tenant's id, or a symbol for the plugin's own work. Limits apply to each requester. */
export type Requester = string | symbol

interface Keyed { readonly key: string }

export interface AcquireRequest<C> {
  readonly requester: Requester
  /** Any connection with this key will do. */
  readonly key: string
  readonly open: () => C
  /** The connection on which the requester's statements are prepared. */
  readonly preferred: C | undefined
  readonly timeout: number
}

export interface Waiter<C> {
  readonly request: AcquireRequest<C>
  readonly deadline: number
  readonly resolve: (connection: C | Promise<C>) => void
  readonly reject: (error: Error) => void
  /** The iteration of the event loop until which the waiter accepts only its preferred connection. */
  readonly preferUntil: number
  /** How often a later waiter was served while this one was first in the queue. */
  timesSkipped: number
}

const MAX_WAITERS_PER_REQUESTER = 10_000
const EXPIRY_CHECK_MS = 20
/** How many waiters are searched for one that matches a released connection. */
const MAX_LOOKAHEAD = 32
/** How often the first waiter may be skipped in favour of such a match. */
const MAX_SKIPS = 16
/**
 * For how many iterations of the event loop a waiter waits for its preferred connection. In a busy process that
 * connection's reply has usually arrived, and only has to be read. In an idle process the wait lasts microseconds.
 */
const PREFERENCE_ITERATIONS = 8

function databaseBusy (reason: string): TenancyError {
  const message = `There is no database connection for this request: ${reason}`
  return new TenancyError('DATABASE_BUSY', message, { retryAfter: 1 })
}

/** A match saves work: a connection with another key would have to be closed, and a new one opened. */
function isMatch<C extends Keyed> (connection: C, { preferred, key }: AcquireRequest<C>): boolean {
  return preferred === undefined ? connection.key === key : connection === preferred
}

/**
 * The requests that wait for a connection. Each requester has its own first-in, first-out queue, and the requesters are
 * served round-robin, so a long queue delays only its own tenant.
 */
export class WaitQueue<C extends Keyed> {
  size = 0
  /** In round-robin order. No queue is empty. */
  readonly #queues = new Map<Requester, Array<Waiter<C>>>()
  /** All waiters share one timer, because a timer for each would add noticeably to the cost of a statement. */
  #expiryTimer: NodeJS.Timeout | undefined
  readonly #iterations: EventLoopCounter

  /** `onPreferenceExpiry` is called whenever a waiter may have stopped waiting for its preferred connection. */
  constructor (onPreferenceExpiry: () => void) {
    this.#iterations = new EventLoopCounter(onPreferenceExpiry)
  }

  has (requester: Requester): boolean {
    return this.#queues.has(requester)
  }

  enqueue (request: AcquireRequest<C>): Promise<C> {
    const queue = this.#queues.get(request.requester) ?? []
    if (queue.length >= MAX_WAITERS_PER_REQUESTER) {
      throw databaseBusy(`${MAX_WAITERS_PER_REQUESTER} of its statements are waiting already`)
    }
    this.#queues.set(request.requester, queue)
    this.size++
    this.#expiryTimer ??= setInterval(() => this.#rejectExpired(), EXPIRY_CHECK_MS)
    const preferUntil = request.preferred === undefined ? 0 : this.#iterations.runFor(PREFERENCE_ITERATIONS)
    const deadline = performance.now() + request.timeout
    return new Promise((resolve, reject) => {
      queue.push({ request, deadline, preferUntil, resolve, reject, timesSkipped: 0 })
    })
  }

  /**
   * Removes and returns the next waiter to serve. That is the first one that can take a connection now, unless a waiter
   * shortly behind it matches the `released` connection.
   */
  dequeue (
    isUnderLimit: (requester: Requester) => boolean,
    shouldWaitForPreferred: (request: AcquireRequest<C>) => boolean,
    released: C | undefined
  ): Waiter<C> | undefined {
    let first: Waiter<C> | undefined
    let searched = 0
    for (const queue of this.#queues.values()) {
      const waiter = queue[0] as Waiter<C>
      if (!isUnderLimit(waiter.request.requester)) continue
      const hasPreference = waiter.preferUntil > this.#iterations.count && queue.length === 1
      if (hasPreference && shouldWaitForPreferred(waiter.request)) continue
      first ??= waiter
      if (released === undefined || first.timesSkipped >= MAX_SKIPS || ++searched > MAX_LOOKAHEAD) break
      if (!isMatch(released, waiter.request)) continue
      first.timesSkipped++
      return this.#remove(waiter)
    }
    return first && this.#remove(first)
  }

  rejectAll (createError: () => Error): void {
    for (const queue of this.#queues.values()) for (const waiter of queue) waiter.reject(createError())
    this.#queues.clear()
    this.size = 0
  }

  /** Also moves the waiter's requester to the end of the round-robin order. */
  #remove (waiter: Waiter<C>): Waiter<C> {
    const { requester } = waiter.request
    const queue = this.#queues.get(requester) ?? []
    queue.shift()
    this.size--
    this.#queues.delete(requester)
    if (queue.length > 0) this.#queues.set(requester, queue)
    return waiter
  }

  #rejectExpired (): void {
    const now = performance.now()
    for (const [requester, queue] of this.#queues) {
      for (let waiter = queue[0]; waiter !== undefined && waiter.deadline <= now; waiter = queue[0]) {
        queue.shift()
        this.size--
        waiter.reject(databaseBusy(`none came free in ${waiter.request.timeout} ms`))
      }
      if (queue.length === 0) this.#queues.delete(requester)
    }
    if (this.size > 0) return
    clearInterval(this.#expiryTimer)
    this.#expiryTimer = undefined
  }
}
