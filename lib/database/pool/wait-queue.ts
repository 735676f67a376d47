import { performance } from 'node:perf_hooks'
import { TenancyError } from '../../shared/errors.js'
import { LoopTurns } from './event-loop-counter.js'

/** A tenant's id, or a symbol for work of the plugin's own. */
export type Holder = string | symbol

interface Keyed { readonly key: string }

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
  /** The turn of the event loop until which it would rather wait for its favourite than take another. */
  readonly choosyUntil: number
  /** How often another went first though it was next. */
  passed: number
}

const MAX_PER_HOLDER = 10_000
const SWEEP_MS = 20
/**
 * How far back a waiter may stand and still go first because the connection that came free suits it, and how often the
 * next one gives way.
 */
const REACH = 32
const PATIENCE = 16
/**
 * For how many turns of the event loop a waiter holds out for its favourite. In a busy process that connection's answer
 * has mostly come, and is only not read yet. In an idle one these turns take microseconds.
 */
const CHOOSY_TURNS = 8

function busy (why: string): TenancyError {
  return new TenancyError('DATABASE_BUSY', `There is no database connection for this request: ${why}`, {
    retryAfter: 1
  })
}

/** One with another key would have to be closed, and a new one opened. */
function suits<C extends Keyed> (connection: C, { favourite, key }: Wish<C>): boolean {
  return favourite === undefined ? connection.key === key : connection === favourite
}

/** Each holder's waiters are served in order, and holders take turns, so a long queue delays only its own tenant. */
export class WaitingRoom<C extends Keyed> {
  size = 0
  /** In the order of their next turn. None is empty. */
  readonly #lines = new Map<Holder, Array<Waiter<C>>>()
  /** One timer serves all waiters, since one each would cost a good part of a statement. */
  #sweeper: NodeJS.Timeout | undefined
  readonly #turns: LoopTurns

  /** `onTurn` is called whenever a waiter may have stopped holding out. */
  constructor (onTurn: () => void) {
    this.#turns = new LoopTurns(onTurn)
  }

  has (holder: Holder): boolean {
    return this.#lines.has(holder)
  }

  wait (wish: Wish<C>): Promise<C> {
    const line = this.#lines.get(wish.holder) ?? []
    if (line.length >= MAX_PER_HOLDER) throw busy(`${MAX_PER_HOLDER} of its statements are waiting already`)
    this.#lines.set(wish.holder, line)
    this.size++
    this.#sweeper ??= setInterval(() => this.#sweep(), SWEEP_MS)
    const choosyUntil = wish.favourite === undefined ? 0 : this.#turns.countOn(CHOOSY_TURNS)
    return new Promise((resolve, reject) => {
      line.push({ wish, deadline: performance.now() + wish.timeout, choosyUntil, resolve, reject, passed: 0 })
    })
  }

  /**
   * Removes the waiter whose turn it is, among the holders that `mayHave` one more and do not hold out for a favourite.
   */
  next (
    mayHave: (holder: Holder) => boolean,
    isWorthWaiting: (wish: Wish<C>) => boolean,
    freed: C | undefined
  ): Waiter<C> | undefined {
    let first: Waiter<C> | undefined
    let seen = 0
    for (const line of this.#lines.values()) {
      const waiter = line[0] as Waiter<C>
      if (!mayHave(waiter.wish.holder)) continue
      if (waiter.choosyUntil > this.#turns.count && line.length === 1 && isWorthWaiting(waiter.wish)) continue
      first ??= waiter
      if (freed === undefined || first.passed >= PATIENCE || ++seen > REACH) break
      if (!suits(freed, waiter.wish)) continue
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
