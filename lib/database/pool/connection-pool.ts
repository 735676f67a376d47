import { setTimeout as sleep } from 'node:timers/promises'
import { closed } from '../../shared/errors.js'
import type { ConnectionStats } from '../types.js'
import { WaitingRoom, type Holder, type Wish } from './wait-queue.js'

/** What the budget hands out. Those with the same key can stand in for each other. */
export interface Pooled {
  readonly key: string
  /** Resolves, never rejects, once the server no longer counts the connection. */
  close (): Promise<void>
}

const POLL_MS = 10

/** One server's connections. There are never more than `max`, counting those that are still closing. */
export class Budget<C extends Pooled> {
  readonly #max: number
  readonly #maxPerHolder: number
  /** Least recently used first. */
  readonly #idle: C[] = []
  readonly #inUse = new Map<C, Holder>()
  readonly #held = new Map<Holder, number>()
  readonly #waiting = new WaitingRoom<C>(() => this.#serve())
  #size = 0
  #isClosed = false

  constructor (max: number, maxPerHolder: number) {
    this.#max = max
    this.#maxPerHolder = maxPerHolder
  }

  /** Each connection that it gives is owed one call of `give`. */
  take (wish: Wish<C>): C | Promise<C> {
    if (this.#isClosed) throw closed()
    const { holder } = wish
    // While there is room, whoever waits is at their own limit or holds out for a favourite, so this passes no one.
    const mayGo = this.#hasRoom() && this.#mayHave(holder) && !this.#waiting.has(holder) && !this.#isWorthWaiting(wish)
    return mayGo ? this.#grant(wish) : this.#waiting.wait(wish)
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
    this.#waiting.refuseAll(closed)
    this.dropIdle(() => true)
    await waitFor(() => {
      for (const connection of this.#inUse.keys()) this.give(connection, false)
      return this.#size === 0
    }, ms)
  }

  stats (): ConnectionStats {
    return {
      max: this.#max,
      inUse: this.#size - this.#idle.length,
      idle: this.#idle.length,
      waiting: this.#waiting.size
    }
  }

  #hasRoom (): boolean {
    return this.#idle.length > 0 || this.#size < this.#max
  }

  readonly #mayHave = (holder: Holder): boolean => (this.#held.get(holder) ?? 0) < this.#maxPerHolder

  /** A holder that has a connection already wants work done side by side. */
  readonly #isWorthWaiting = ({ holder, favourite }: Wish<C>): boolean =>
    favourite !== undefined && this.#inUse.has(favourite) && !this.#held.has(holder)

  #grant (wish: Wish<C>): C | Promise<C> {
    const { holder, key, favourite } = wish
    this.#count(holder, 1)
    let index = favourite?.key === key ? this.#idle.indexOf(favourite) : -1
    if (index === -1) index = this.#idle.findLastIndex((connection) => connection.key === key)
    if (index !== -1) return this.#lend(this.#idle.splice(index, 1)[0] as C, holder)
    if (this.#size === this.#max) return (this.#idle.shift() as C).close().then(() => this.#openFor(wish))
    this.#size++
    return Promise.resolve().then(() => this.#openFor(wish))
  }

  #openFor ({ holder, open }: Wish<C>): C {
    try {
      return this.#lend(open(), holder)
    } catch (error) {
      this.#size--
      this.#count(holder, -1)
      this.#serve()
      throw error
    }
  }

  #lend (connection: C, holder: Holder): C {
    this.#inUse.set(connection, holder)
    return connection
  }

  #serve (): void {
    while (this.#waiting.size > 0 && this.#hasRoom()) {
      const waiter = this.#waiting.next(this.#mayHave, this.#isWorthWaiting, this.#idle.at(-1))
      if (waiter === undefined) return
      waiter.resolve(this.#grant(waiter.wish))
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

async function waitFor (isDone: () => boolean, ms: number): Promise<void> {
  for (let waited = 0; !isDone() && waited < ms; waited += POLL_MS) await sleep(POLL_MS)
}
