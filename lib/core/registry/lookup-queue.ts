import { storeUnavailable } from './store-gateway.js'

const MAX_WAITING = 10_000

/**
 * Limits how many lookups reach the store at once. Lookups of tenants that were cached before go first, so a flood of
 * unknown hosts cannot starve them.
 */
export class LookupQueue {
  readonly #limit: number
  readonly #known = new Set<() => void>()
  readonly #others = new Set<() => void>()
  #running = 0

  constructor (limit: number) {
    this.#limit = limit
  }

  /** Takes a place only if one is free, which means that no lookup is waiting. Call `release` if it returns `true`. */
  tryAcquire (): boolean {
    if (this.#running >= this.#limit) return false
    this.#running++
    return true
  }

  /** Call `release` once after each call that resolves. */
  async acquire (isKnown: boolean, timeout: number): Promise<void> {
    if (this.tryAcquire()) return
    const queue = isKnown ? this.#known : this.#others
    if (queue.size >= MAX_WAITING) throw storeUnavailable(new Error(`${MAX_WAITING} lookups are waiting for the store`))
    await new Promise<void>((resolve, reject) => {
      const admit = (): void => {
        clearTimeout(timer)
        resolve()
      }
      const timer = setTimeout(() => {
        queue.delete(admit)
        reject(storeUnavailable(new Error(`A lookup waited ${timeout} ms for its turn`)))
      }, timeout)
      queue.add(admit)
    })
  }

  release (): void {
    const queue = this.#known.size > 0 ? this.#known : this.#others
    const [next] = queue
    if (next === undefined) {
      this.#running--
    } else {
      queue.delete(next)
      next()
    }
  }
}
