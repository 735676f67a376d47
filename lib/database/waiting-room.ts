import { performance } from 'node:perf_hooks'
import { TenancyError } from '../errors.js'

/** A tenant's id, or a symbol for work of the plugin's own. */
export type Holder = string | symbol

export interface Wish<C> {
  readonly holder: Holder
  readonly key: string
  readonly open: () => C
  /** The connection that suits it best. */
  readonly favourite: C | undefined
  readonly timeout: number
}

export interface Waiter<C> {
  readonly wish: Wish<C>
  readonly deadline: number
  readonly resolve: (connection: C | Promise<C>) => void
  readonly reject: (error: Error) => void
  /** How often another went first though it was next. */
  passed: number
}

const MAX_PER_HOLDER = 10_000
const SWEEP_MS = 20
/** How far back a waiter may stand and still go first because its favourite has come free, and how often the next one gives way. */
const REACH = 32
const PATIENCE = 16

function busy (why: string): TenancyError {
  return new TenancyError('DATABASE_BUSY', `There is no database connection for this request: ${why}`, { retryAfter: 1 })
}

/** Each holder's waiters are served in order, and holders take turns, so a long queue delays only its own tenant. */
export class WaitingRoom<C> {
  size = 0
  /** In the order of their next turn. None is empty. */
  readonly #lines = new Map<Holder, Array<Waiter<C>>>()
  /** One timer serves all waiters, since one each would cost a good part of a statement. */
  #sweeper: NodeJS.Timeout | undefined

  wait (wish: Wish<C>): Promise<C> {
    const line = this.#lines.get(wish.holder) ?? []
    if (line.length >= MAX_PER_HOLDER) throw busy(`${MAX_PER_HOLDER} of its statements are waiting already`)
    this.#lines.set(wish.holder, line)
    this.size++
    this.#sweeper ??= setInterval(() => this.#sweep(), SWEEP_MS)
    return new Promise((resolve, reject) => { line.push({ wish, deadline: performance.now() + wish.timeout, resolve, reject, passed: 0 }) })
  }

  /** Removes the waiter whose turn it is, among the holders that `mayHave` one more. */
  next (mayHave: (holder: Holder) => boolean, freed: C | undefined): Waiter<C> | undefined {
    let first: Waiter<C> | undefined
    let seen = 0
    for (const line of this.#lines.values()) {
      const waiter = line[0] as Waiter<C>
      if (!mayHave(waiter.wish.holder)) continue
      first ??= waiter
      if (freed === undefined || first.wish.favourite === undefined || first.passed >= PATIENCE || ++seen > REACH) break
      if (waiter.wish.favourite !== freed) continue
      first.passed++
      return this.#remove(waiter)
    }
    return first && this.#remove(first)
  }

  refuseAll (error: () => Error): void {
    for (const line of this.#lines.values()) for (const waiter of line) waiter.reject(error())
    this.#lines.clear()
    this.size = 0
  }

  /** Its line goes to the back. */
  #remove (waiter: Waiter<C>): Waiter<C> {
    const { holder } = waiter.wish
    const line = this.#lines.get(holder) ?? []
    line.shift()
    this.size--
    this.#lines.delete(holder)
    if (line.length > 0) this.#lines.set(holder, line)
    return waiter
  }

  #sweep (): void {
    const now = performance.now()
    for (const [holder, line] of this.#lines) {
      for (let waiter = line[0]; waiter !== undefined && waiter.deadline <= now; waiter = line[0]) {
        line.shift()
        this.size--
        waiter.reject(busy(`none came free in ${waiter.wish.timeout} ms`))
      }
      if (line.length === 0) this.#lines.delete(holder)
    }
    if (this.size > 0) return
    clearInterval(this.#sweeper)
    this.#sweeper = undefined
  }
}
