import { setTimeout as sleep } from 'node:timers/promises'
import { closed, TenancyError } from '../errors.js'
import type { ConnectionStats } from './types.js'

/** What the budget hands out. Those with the same key can stand in for each other. */
export interface Pooled {
  readonly key: string
  /** Resolves, never rejects, once the server no longer counts the connection. */
  close (): Promise<void>
}

/** A tenant's id, or a symbol for work of the plugin's own. */
export type Holder = string | symbol

interface Waiter<C> {
  readonly key: string
  readonly open: () => C
  readonly grant: (connection: C | Promise<C>) => void
  readonly refuse: (error: Error) => void
}

const MAX_WAITING_PER_HOLDER = 10_000
const POLL_MS = 10

/**
 * One server's connections. There are never more than `max`, counting those that are still closing.
 * Each holder's waiters are served in order, and holders take turns, so a long queue delays only its own tenant.
 */
export class Budget<C extends Pooled> {
  readonly #max: number
  readonly #maxPerHolder: number
  /** Least recently used first. */
  readonly #idle: C[] = []
  readonly #inUse = new Map<C, Holder>()
  readonly #held = new Map<Holder, number>()
  /** In the order of their next turn. */
  readonly #lines = new Map<Holder, Set<Waiter<C>>>()
  #size = 0
  #isClosed = false

  constructor (max: number, maxPerHolder: number) {
    this.#max = max
    this.#maxPerHolder = maxPerHolder
  }

  /** Each connection that it gives is owed one call of `give`. */
  take (holder: Holder, key: string, open: () => C, timeout: number): C | Promise<C> {
    if (this.#isClosed) throw closed()
    // While there is room, whoever waits is at their own limit, so this passes no one.
    if (this.#hasRoomFor(holder)) return this.#grant(holder, key, open)
    const line = this.#lines.get(holder) ?? new Set()
    if (line.size >= MAX_WAITING_PER_HOLDER) throw busy(`${MAX_WAITING_PER_HOLDER} of its statements are waiting already`)
    this.#lines.set(holder, line)
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => waiter.refuse(busy(`none came free in ${timeout} ms`)), timeout)
      const leave = (): void => {
        clearTimeout(timer)
        line.delete(waiter)
        if (line.size === 0) this.#lines.delete(holder)
      }
      const waiter: Waiter<C> = { key, open, grant: (connection) => { leave(); resolve(connection) }, refuse: (error) => { leave(); reject(error) } }
      line.add(waiter)
    })
  }

  /** Only the first call for one taking counts, so a connection that was cut off can still be given back. */
  give (connection: C, isReusable: boolean): void {
    const holder = this.#inUse.get(connection)
    if (holder === undefined) return
    this.#inUse.delete(connection)
    this.#count(holder, -1)
    if (isReusable && !this.#isClosed) this.#idle.push(connection)
    else this.#discard(connection)
    this.#serve()
  }

  dropIdle (matches: (connection: C) => boolean): void {
    for (const connection of this.#idle.filter(matches)) {
      this.#idle.splice(this.#idle.indexOf(connection), 1)
      this.#discard(connection)
    }
  }

  /** Waits for the holder's work to end, and after `ms` closes its connections under it. */
  async cutOff (holder: Holder, ms: number): Promise<void> {
    await waitFor(() => !this.#held.has(holder), ms)
    for (const [connection, user] of this.#inUse) if (user === holder) this.give(connection, false)
  }

  async close (ms: number): Promise<void> {
    await waitFor(() => this.#held.size === 0, ms)
    this.#isClosed = true
    for (const line of this.#lines.values()) for (const waiter of line) waiter.refuse(closed())
    this.dropIdle(() => true)
    await waitFor(() => {
      for (const connection of this.#inUse.keys()) this.give(connection, false)
      return this.#size === 0
    }, ms)
  }

  stats (): ConnectionStats {
    const waiting = [...this.#lines.values()].reduce((sum, line) => sum + line.size, 0)
    return { max: this.#max, inUse: this.#size - this.#idle.length, idle: this.#idle.length, waiting }
  }

  #hasRoomFor (holder?: Holder): boolean {
    const hasRoom = this.#idle.length > 0 || this.#size < this.#max
    return hasRoom && (holder === undefined || (this.#held.get(holder) ?? 0) < this.#maxPerHolder)
  }

  #grant (holder: Holder, key: string, open: () => C): C | Promise<C> {
    const lend = (connection: C): C => {
      this.#inUse.set(connection, holder)
      return connection
    }
    const openInSlot = (): C => {
      try {
        return lend(open())
      } catch (error) {
        this.#size--
        this.#count(holder, -1)
        this.#serve()
        throw error
      }
    }
    this.#count(holder, 1)
    const index = this.#idle.findLastIndex((connection) => connection.key === key)
    if (index !== -1) return lend(this.#idle.splice(index, 1)[0] as C)
    if (this.#size === this.#max) return (this.#idle.shift() as C).close().then(openInSlot)
    this.#size++
    return Promise.resolve().then(openInSlot)
  }

  #serve (): void {
    for (const [holder, line] of this.#lines) {
      if (!this.#hasRoomFor()) return
      const [waiter] = line
      if (waiter === undefined || !this.#hasRoomFor(holder)) continue
      // To the back, where this loop meets it again.
      this.#lines.delete(holder)
      this.#lines.set(holder, line)
      waiter.grant(this.#grant(holder, waiter.key, waiter.open))
    }
  }

  #discard (connection: C): void {
    connection.close().then(() => {
      this.#size--
      this.#serve()
    })
  }

  #count (holder: Holder, change: number): void {
    const count = (this.#held.get(holder) ?? 0) + change
    if (count === 0) this.#held.delete(holder)
    else this.#held.set(holder, count)
  }
}

function busy (why: string): TenancyError {
  return new TenancyError('DATABASE_BUSY', `There is no database connection for this request: ${why}`, { retryAfter: 1 })
}

async function waitFor (isDone: () => boolean, ms: number): Promise<void> {
  for (let waited = 0; !isDone() && waited < ms; waited += POLL_MS) await sleep(POLL_MS)
}
