import { randomUUID } from 'node:crypto'
import { performance } from 'node:perf_hooks'
import type { FastifyBaseLogger } from 'fastify'
import type { TenantHandle } from '../../core/plugin-api/index.js'
import { closed, hasCode, TenancyError } from '../../shared/errors.js'
import { withDeadline } from '../../shared/time.js'
import { findMonth, toDay, type DayRange } from './periods.js'
import type { Account, AccountUsage, DayCounts, Operation, Reading, Result, UsageStore } from './stores/store.js'

/** How many of a tenant's calls go to the store together, and how many may wait in one process. */
const BATCH = 200
const MAX_WAITING = 20_000
const SWEEP_EVERY_MS = 3_600_000

export interface CurrentUsage extends AccountUsage, Pick<Reading, 'now' | 'sequence'> {}

interface Call {
  /** A call with no operation is a read. */
  readonly operation: Operation | undefined
  readonly queuedAt: number
  resolve (value: Result | CurrentUsage): void
  reject (error: unknown): void
}

type Detach = <T>(work: () => T) => T

export const toAccount = ({ tenant, incarnation = '' }: TenantHandle): Account => ({ id: tenant.id, incarnation })

export function usageUnavailable (cause: unknown): TenancyError {
  if (hasCode(cause, 'BAD_OPTION') || hasCode(cause, 'UNSUPPORTED')) return cause
  return new TenancyError('USAGE_UNAVAILABLE', 'The usage store is unavailable', { cause, retryAfter: 1 })
}

const purged = (): TenancyError => new TenancyError('NOT_FOUND', 'This tenant no longer exists')

/**
 * The one way to the usage store. It puts a time limit on every call, and gives each tenant one call at a time, so that
 * a tenant uses one connection however many calls it makes. Those that arrive meanwhile are sent together.
 */
export class UsageGateway {
  readonly store: UsageStore
  /** Names this process to the store, which remembers its last batch. */
  readonly #writer = randomUUID()
  readonly #timeout: number
  readonly #detach: Detach
  readonly #log: FastifyBaseLogger
  readonly #queues = new Map<string, Call[]>()
  #clockOffset = 0
  #sweptAt = -Infinity
  #isClosed = false

  constructor (store: UsageStore, timeout: number, detach: Detach, log: FastifyBaseLogger) {
    this.store = store
    this.#timeout = timeout
    this.#detach = detach
    this.#log = log
  }

  /** The time by the store's clock, as its last answer showed it. */
  now (): number {
    return Date.now() + this.#clockOffset
  }

  /** Throws `NOT_FOUND` if the tenant has been purged. */
  apply (account: Account, operation: Operation): Promise<Result> {
    return this.#enqueue(account, operation) as Promise<Result>
  }

  /** Reads the tenant's usage, with the counts of this month. */
  readCurrent (account: Account): Promise<CurrentUsage> {
    return this.#enqueue(account, undefined) as Promise<CurrentUsage>
  }

  async read (accounts: readonly Account[], days: DayRange): Promise<Reading> {
    return await this.#callTimed(() => this.store.read(accounts, days, this.#writer))
  }

  async flush (sequence: number, entries: readonly DayCounts[]): Promise<void> {
    await this.#callTimed(() => this.store.flush({ writer: this.#writer, sequence, entries }))
    this.#sweepIfDue()
  }

  /** Each of the store's steps has its own time limit, since a tenant may have any number of idempotency keys. */
  async purge (account: Account): Promise<void> {
    await this.#call(() => this.store.purge(account))
  }

  async close (): Promise<void> {
    this.#isClosed = true
    await this.store.close()
  }

  #enqueue (account: Account, operation: Operation | undefined): Promise<Result | CurrentUsage> {
    return new Promise((resolve, reject) => {
      const key = `${account.incarnation} ${account.id}`
      const call = { operation, queuedAt: performance.now(), resolve, reject }
      const queue = this.#queues.get(key)
      if (queue === undefined) this.#drain(key, account, [call])
      else if (queue.length < MAX_WAITING) queue.push(call)
      else reject(usageUnavailable(new Error(`${MAX_WAITING} calls of this tenant are waiting already`)))
    })
  }

  async #drain (key: string, account: Account, queue: Call[]): Promise<void> {
    this.#queues.set(key, queue)
    while (queue.length > 0) {
      const oldest = performance.now() - this.#timeout
      const late = queue.findLastIndex(({ queuedAt }) => queuedAt < oldest) + 1
      if (late > 0) {
        const error = usageUnavailable(new Error(`The call waited for more than ${this.#timeout} ms`))
        for (const call of queue.splice(0, late)) call.reject(error)
      }
      const calls = queue.splice(0, BATCH)
      // A call that has been resolved ignores the rejection.
      await this.#send(account, calls).catch((error: unknown) => { for (const call of calls) call.reject(error) })
    }
    this.#queues.delete(key)
  }

  async #send (account: Account, calls: readonly Call[]): Promise<void> {
    const writes = calls.filter(({ operation }) => operation !== undefined)
    if (writes.length > 0) {
      const operations = writes.flatMap(({ operation }) => operation ?? [])
      const { results } = await this.#callTimed(() => this.store.apply(account, operations))
      if (results === null) throw purged()
      results.forEach((result, index) => writes[index]?.resolve(result))
      this.#sweepIfDue()
    }
    if (writes.length === calls.length) return
    const { now, sequence, accounts: [usage] } = await this.read([account], findMonth(toDay(this.now())))
    if (usage == null) throw purged()
    for (const call of calls) if (call.operation === undefined) call.resolve({ ...usage, now, sequence })
  }

  async #call<T> (work: () => Promise<T>): Promise<T> {
    if (this.#isClosed) throw closed()
    try {
      return await this.#detach(work)
    } catch (error) {
      throw usageUnavailable(error)
    }
  }

  async #callTimed<T extends { readonly now: number }> (work: () => Promise<T>): Promise<T> {
    const late = (): Error => new Error(`The usage store did not answer in ${this.#timeout} ms`)
    const answer = await this.#call(() => withDeadline(work(), this.#timeout, late))
    this.#clockOffset = answer.now - Date.now()
    return answer
  }

  /** It follows a write, and has no timer, so that an idle app lets its database sleep. */
  #sweepIfDue (): void {
    if (performance.now() - this.#sweptAt < SWEEP_EVERY_MS) return
    this.#sweptAt = performance.now()
    this.#call(async () => { while (await this.store.sweep() && !this.#isClosed); }).catch((err: unknown) => {
      if (!this.#isClosed) this.#log.warn({ err }, 'could not remove expired usage; the next try is in an hour')
    })
  }
}
