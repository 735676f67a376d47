import { setTimeout as sleep } from 'node:timers/promises'
import { closed } from '../../shared/errors.js'
import type { ConnectionStats } from '../types.js'
import { UseHistory } from './eviction.js'
import { FairShares, type Lease, type Requester, type ShareOptions } from './fair-shares.js'
import { ReplacementLimit, type Replacement } from './replacement-limit.js'
import { WaitQueue, type AcquireRequest } from './wait-queue.js'

export interface PooledConnection {
  /** Connections with the same key are interchangeable. */
  readonly key: string
  /** An expired connection is closed when it is released. */
  isExpired?: boolean
  /** Resolves once the server no longer counts the connection. It never rejects. */
  close (): Promise<void>
}

const POLL_MS = 10

/**
 * The connections to one server, whichever of its databases they are for. There are never more than `max`, counting
 * those that are still closing.
 */
export class ConnectionPool<C extends PooledConnection> {
  #max: number
  /** The least recently used first. */
  readonly #idle: C[] = []
  readonly #inUse = new Map<C, Lease>()
  readonly #shares = new FairShares()
  readonly #queue = new WaitQueue<C>(() => this.#serveQueue())
  readonly #uses = new UseHistory()
  readonly #replacementLimit = new ReplacementLimit()
  /** The connections that have taken another's place, and are not open yet. */
  readonly #replacements = new Map<C, Replacement>()
  #size = 0
  #isClosed = false

  constructor (max: number, maxPerRequester: number) {
    this.#max = max
    this.#shares.setLimits(max, maxPerRequester)
  }

  /** Returns an idle connection without a promise. The caller must `release` the connection. */
  acquire (request: AcquireRequest<C>): C | Promise<C> {
    if (this.#isClosed) throw closed()
    this.#uses.add(request.key)
    const queueName = this.#nameQueue(request)
    if (this.#queue.has(queueName)) {
      const waiting = this.#queue.enqueue(queueName, request)
      // The request may bring a higher limit, which applies to the waiters before it too.
      this.#serveQueue()
      return waiting
    }
    // Skip the queue when a connection is free. That is fair, because each queued request then is over its
    // requester's share, waits for one particular connection, or waits for its turn to open one.
    const canSkipQueue = this.#hasCapacity() &&
      this.#shares.judge(request, request.share?.limit) === 'allow' &&
      !this.#shouldWaitForPreferred(request) &&
      this.#findUsableKeys()?.has(request.key) !== false
    return canSkipQueue ? this.#assign(request) : this.#queue.enqueue(queueName, request)
  }

  /** Ignores a connection that is not in use, so a caller may release one that the pool has already taken away. */
  release (connection: C, isReusable: boolean): void {
    const lease = this.#inUse.get(connection)
    if (lease === undefined) return
    this.#inUse.delete(connection)
    this.#shares.end(lease)
    this.#endReplacement(connection, false)
    if (isReusable && !this.#isClosed && connection.isExpired !== true) this.#idle.push(connection)
    else this.#discard(connection)
    this.#serveQueue()
  }

  /** Call this when a new connection has logged in. */
  markOpen (connection: C): void {
    if (this.#endReplacement(connection, true)) this.#serveQueue()
  }

  /**
   * Counts a quick statement that runs on a connection which another requester has acquired. Returns `undefined` if the
   * requester is at its limit, or has earlier statements waiting. The caller must pass the lease to `releaseShared`.
   */
  acquireShared (requester: Requester, share: ShareOptions | undefined): Lease | undefined {
    return this.#isClosed || this.#queue.has(requester) ? undefined : this.#shares.beginShared(requester, share)
  }

  releaseShared (lease: Lease): void {
    this.#shares.endShared(lease)
    this.#serveQueue()
  }

  closeIdle (matches: (connection: C) => boolean = () => true): void {
    for (const connection of this.#idle.filter(matches)) {
      this.#idle.splice(this.#idle.indexOf(connection), 1)
      this.#discard(connection)
    }
  }

  /** Closes the idle connections now, and the others when they are released. */
  expireAll (): void {
    for (const connection of this.#inUse.keys()) connection.isExpired = true
    this.closeIdle()
  }

  /** To get down to a lower limit, call `expireAll` too. */
  setLimits (max: number, maxPerRequester: number): void {
    this.#max = max
    this.#shares.setLimits(max, maxPerRequester)
    this.#serveQueue()
  }

  /** Waits up to `ms` for the requester to release its connections, and then closes those that it still has. */
  async drain (requester: Requester, ms: number): Promise<void> {
    await waitFor(() => this.#shares.count(requester) === 0, ms)
    for (const [connection, lease] of this.#inUse) if (lease.requester === requester) this.release(connection, false)
  }

  /** Waits up to `ms` for all connections to be released, and then closes them whether or not they are. */
  async close (ms: number): Promise<void> {
    await waitFor(() => this.#shares.size === 0, ms)
    this.#isClosed = true
    this.#queue.rejectAll(closed)
    this.closeIdle()
    await waitFor(() => {
      for (const connection of this.#inUse.keys()) this.release(connection, false)
      return this.#size === 0
    }, ms)
  }

  stats (): ConnectionStats {
    return { max: this.#max, inUse: this.#size - this.#idle.length, idle: this.#idle.length, waiting: this.#queue.size }
  }

  /** A request that a transaction may be waiting for must not queue behind those that wait for the transaction. */
  #nameQueue (request: AcquireRequest<C>): Requester {
    const { requester, purpose } = request
    return this.#shares.mayBlockTransaction(request) ? `\0${purpose} ${String(requester)}` : requester
  }

  #hasCapacity (): boolean {
    return this.#idle.length > 0 || this.#size < this.#max
  }

  /** A requester that already has a connection is running statements in parallel, so it does not wait. */
  readonly #shouldWaitForPreferred = ({ requester, preferred }: AcquireRequest<C>): boolean =>
    preferred !== undefined && this.#inUse.has(preferred) && this.#shares.count(requester) === 0

  /** While no further connection may be replaced, only the keys of the idle ones can be served. */
  #findUsableKeys (): ReadonlySet<string> | undefined {
    if (this.#size < this.#max || !this.#replacementLimit.isReached) return undefined
    return new Set(this.#idle.map(({ key }) => key))
  }

  /** Reuses an idle connection, or opens one. */
  #assign (request: AcquireRequest<C>): C | Promise<C> {
    const { key, preferred } = request
    const lease = this.#shares.begin(request)
    let index = preferred?.key === key ? this.#idle.indexOf(preferred) : -1
    if (index === -1) index = this.#idle.findLastIndex((connection) => connection.key === key)
    if (index !== -1) return this.#markInUse(this.#idle.splice(index, 1)[0] as C, lease)
    if (this.#size >= this.#max) return this.#replace(request, lease)
    this.#size++
    return Promise.resolve().then(() => this.#open(request, lease))
  }

  async #replace (request: AcquireRequest<C>, lease: Lease): Promise<C> {
    const index = this.#uses.findLeastUsed(this.#idle, this.#inUse.keys(), this.#queue.size > 0)
    const [evicted] = this.#idle.splice(index, 1)
    const replacement = this.#replacementLimit.begin()
    await evicted?.close()
    try {
      const connection = this.#open(request, lease)
      this.#replacements.set(connection, replacement)
      return connection
    } catch (error) {
      this.#replacementLimit.end(replacement, false)
      throw error
    }
  }

  #endReplacement (connection: C, hasOpened: boolean): boolean {
    const replacement = this.#replacements.get(connection)
    if (replacement === undefined) return false
    this.#replacementLimit.end(replacement, hasOpened)
    return this.#replacements.delete(connection)
  }

  #open ({ open }: AcquireRequest<C>, lease: Lease): C {
    try {
      return this.#markInUse(open(), lease)
    } catch (error) {
      this.#size--
      this.#shares.end(lease)
      this.#serveQueue()
      throw error
    }
  }

  #markInUse (connection: C, lease: Lease): C {
    this.#inUse.set(connection, lease)
    return connection
  }

  #serveQueue (): void {
    while (this.#queue.size > 0 && this.#hasCapacity()) {
      const usableKeys = this.#findUsableKeys()
      const waiter = this.#queue.dequeue(this.#shares, this.#shouldWaitForPreferred, this.#idle.at(-1), usableKeys)
      if (waiter === undefined) return
      waiter.resolve(this.#assign(waiter.request))
    }
  }

  #discard (connection: C): void {
    connection.close().then(() => {
      this.#size--
      this.#serveQueue()
    })
  }
}

async function waitFor (isDone: () => boolean, ms: number): Promise<void> {
  for (let waited = 0; !isDone() && waited < ms; waited += POLL_MS) await sleep(POLL_MS)
}
