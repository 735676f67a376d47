import type { Awaitable } from '../shared/awaitable.js'

/** The steps that close one app. They run one at a time, in the reverse of the order in which they were added. */
export class Shutdown {
  readonly #steps: Array<() => Awaitable<unknown>> = []

  add (step: () => Awaitable<unknown>): void {
    this.#steps.push(step)
  }

  /**
   * Runs every step even if one fails, since an open connection would keep the process alive. Throws the first error.
   */
  async run (): Promise<void> {
    const failures: unknown[] = []
    for (const step of this.#steps.splice(0).reverse()) {
      try {
        await step()
      } catch (error) {
        failures.push(error)
      }
    }
    if (failures.length > 0) throw failures[0]
  }
}
