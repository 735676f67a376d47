import { performance } from 'node:perf_hooks'
import type { Awaitable } from '../../shared/awaitable.js'

/**
 * Counts the app's work in progress, so that closing the app can wait for it. It keeps only a number, which costs a
 * request no promise and keeps nothing in memory.
 */
export class PendingWork {
  /** Set once the app has closed. Whatever is still counted then has outlasted its grace period. */
  isClosed = false
  #count = 0
  readonly #idleListeners = new Set<() => void>()

  get isIdle (): boolean {
    return this.#count === 0
  }

  /** Call `end` once for each call. */
  begin (): void {
    this.#count++
  }

  end (): void {
    if (--this.#count > 0 || this.#idleListeners.size === 0) return
    for (const listener of this.#idleListeners) listener()
    this.#idleListeners.clear()
  }

  async track<T> (work: () => Awaitable<T>): Promise<T> {
    this.begin()
    try {
      return await work()
    } finally {
      this.end()
    }
  }

  /** Returns a copy of an object of async functions, whose calls are counted. */
  trackMethods<Methods extends Record<keyof Methods, (...args: never[]) => Promise<unknown>>>(
    methods: Methods
  ): Methods {
    const tracked = Object.entries<(...args: never[]) => Promise<unknown>>(methods).map(([name, method]) =>
      [name, async (...args: never[]) => await this.track(() => method(...args))])
    return Object.fromEntries(tracked) as Methods
  }

  /** Calls the listener once, as soon as no work is in progress. */
  onIdle (listener: () => void): void {
    if (this.isIdle) listener()
    else this.#idleListeners.add(listener)
  }

  /** Resolves when no work is in progress, or at `deadline`, which is a value of `performance.now()`. */
  async waitUntilIdle (deadline: number): Promise<void> {
    if (this.isIdle) return
    await new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, Math.max(0, deadline - performance.now()))
      // The second look comes a turn of the event loop later, because a caller often follows one call with another.
      const confirm = (): void => {
        if (!this.isIdle) return wait()
        clearTimeout(timer)
        resolve()
      }
      const wait = (): void => this.onIdle(() => setImmediate(confirm))
      wait()
    })
  }
}
