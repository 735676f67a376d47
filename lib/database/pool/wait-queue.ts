import { performance } from 'node:perf_hooks'
import { TenancyError } from '../../shared/errors.js'
import { EventLoopCounter } from './event-loop-counter.js'
import type { FairShares, Requester, ShareRequest } from './fair-shares.js'

interface Keyed { readonly key: string }

export interface AcquireRequest<C> extends ShareRequest {
  /** Any connection with this key will do. */
  readonly key: string
  readonly open: () => C
  /** The connection on which the requester's statements are prepared. */
  readonly preferred: C | undefined
  readonly timeout: number
}

export interface Waiter<C> {
  readonly request: AcquireRequest<C>
  readonly queueName: Requester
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
/** How many waiters are searched for the one that a released connection suits best. */
const MAX_LOOKAHEAD = 32
/** How often the first waiter may be skipped in favour of such a one. */
const MAX_SKIPS = 16
/** More than any number of connections, so that a waiter who matches always ranks before one who does not. */
const NO_MATCH = 1e6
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
 * The requests that wait for a connection. Each requester has first-in, first-out queues of its own, and the queues are
 * served round-robin, so a long queue delays only its own tenant.
 */
export class WaitQueue<C extends Keyed> {
  size = 0
  /** In round-robin order. No queue is empty. */
  readonly #queues = new Map<Requester, Array<Waiter<C>>>()
  /** All waiters share one timer, because a timer for each would add noticeably to the cost of a statement. */
  #expiryTimer: NodeJS.Timeout | undefined
  readonly #iterations: EventLoopCounter
  readonly #onTimePassed: () => void

  /** `onTimePassed` is called regularly while requests wait, because some of their reasons to wait end with time. */
  constructor (onTimePassed: () => void) {
    this.#onTimePassed = onTimePassed
    this.#iterations = new EventLoopCounter(onTimePassed)
  }

  has (queueName: Requester): boolean {
    return this.#queues.has(queueName)
  }

  enqueue (queueName: Requester, request: AcquireRequest<C>): Promise<C> {
    const queue = this.#queues.get(queueName) ?? []
    if (queue.length >= MAX_WAITERS_PER_REQUESTER) {
      throw databaseBusy(`${MAX_WAITERS_PER_REQUESTER} of its statements are waiting already`)
    }
    this.#queues.set(queueName, queue)
    this.size++
    this.#expiryTimer ??= setInterval(() => this.#rejectExpired(), EXPIRY_CHECK_MS)
    const preferUntil = request.preferred === undefined ? 0 : this.#iterations.runFor(PREFERENCE_ITERATIONS)
    const deadline = performance.now() + request.timeout
    return new Promise((resolve, reject) => {
      queue.push({ request, queueName, deadline, preferUntil, resolve, reject, timesSkipped: 0 })
    })
  }

  /**
   * Removes and returns the next waiter to serve. Among the first few that can take a connection now, that is one that
   * matches the `released` connection, and then one whose requester has few connections. With `usableKeys`, a waiter
   * that has another key is passed over.
   */
  dequeue (
    shares: Pick<FairShares, 'judge' | 'count'>,
    shouldWaitForPreferred: (request: AcquireRequest<C>) => boolean,
    released: C | undefined,
    usableKeys?: ReadonlySet<string>
  ): Waiter<C> | undefined {
    let first: Waiter<C> | undefined
    let best: Waiter<C> | undefined
    let bestRank = Infinity
    let isAnyAllowed = false
    let searched = 0
    for (const queue of this.#queues.values()) {
      const waiter = queue[0] as Waiter<C>
      const { request } = waiter
      if (usableKeys?.has(request.key) === false) continue
      // The newest request has the limit of the tenant's current plan.
      const verdict = shares.judge(request, queue.at(-1)?.request.share?.limit)
      if (verdict === 'refuse') continue
      const hasPreference = waiter.preferUntil > this.#iterations.count && queue.length === 1
      if (hasPreference && shouldWaitForPreferred(request)) continue
      first ??= waiter
      isAnyAllowed ||= verdict === 'allow'
      const isMismatch = released !== undefined && !isMatch(released, request)
      const rank = Math.max(shares.count(request.requester) - 1, 0) + (isMismatch ? NO_MATCH : 0)
      const isDue = waiter === first && first.timesSkipped >= MAX_SKIPS
      if (isDue || rank < bestRank) {
        best = waiter
        bestRank = isDue ? 0 : rank
      }
      if (isAnyAllowed && (bestRank === 0 || ++searched >= MAX_LOOKAHEAD)) break
    }
    if (first === undefined || best === undefined || !isAnyAllowed) return undefined
    first.timesSkipped++
    return this.#remove(best)
  }

  rejectAll (createError: () => Error): void {
    for (const queue of this.#queues.values()) for (const waiter of queue) waiter.reject(createError())
    this.#queues.clear()
    this.size = 0
  }

  /** Also moves the waiter's requester to the end of the round-robin order. */
  #remove (waiter: Waiter<C>): Waiter<C> {
    const name = waiter.queueName
    const queue = this.#queues.get(name) ?? []
    queue.shift()
    this.size--
    this.#queues.delete(name)
    if (queue.length > 0) this.#queues.set(name, queue)
    return waiter
  }

  #rejectExpired (): void {
    const now = performance.now()
    for (const [name, queue] of this.#queues) {
      for (let waiter = queue[0]; waiter !== undefined && waiter.deadline <= now; waiter = queue[0]) {
        queue.shift()
        this.size--
        waiter.reject(databaseBusy(`none came free in ${waiter.request.timeout} ms`))
      }
      if (queue.length === 0) this.#queues.delete(name)
    }
    if (this.size > 0) this.#onTimePassed()
    if (this.size > 0) return
    clearInterval(this.#expiryTimer)
    this.#expiryTimer = undefined
  }
}
