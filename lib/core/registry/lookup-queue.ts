import { storeUnavailable } from './store-gateway.js'

const MAX_WAITING = 10_000

/** Bounds the lookups that the store sees at once. Those for tenants already known go first, so a flood cannot starve them. */
export class LookupQueue {
  readonly #limit: number
  readonly #known = new Set<() => void>()
  readonly #others = new Set<() => void>()
  #running = 0

  constructor (limit: number) {
    this.#limit = limit
  }

  /** Each call that resolves is owed one call of `leave`. */
  async enter (isKnown: boolean, timeout: number): Promise<void> {
    if (this.#running < this.#limit) {
      this.#running++
      return
    }
    const line = isKnown ? this.#known : this.#others
    if (line.size >= MAX_WAITING) throw storeUnavailable(new Error(`${MAX_WAITING} lookups are waiting for the store`))
    await new Promise<void>((resolve, reject) => {
      const admit = (): void => {
        clearTimeout(timer)
        resolve()
      }
      const timer = setTimeout(() => {
        line.delete(admit)
        reject(storeUnavailable(new Error(`A lookup waited ${timeout} ms for its turn`)))
      }, timeout)
      line.add(admit)
    })
  }

  leave (): void {
    const line = this.#known.size > 0 ? this.#known : this.#others
    const [next] = line
    if (next === undefined) {
      this.#running--
    } else {
      line.delete(next)
      next()
    }
  }
}
