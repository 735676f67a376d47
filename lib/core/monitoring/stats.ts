import { TenancyError } from '../../shared/errors.js'

/** The sections of `app.tenancy.stats()`, each with the function that reads it. */
export class Stats {
  readonly #readers = new Map<string, () => unknown>()

  add (name: string, read: () => unknown): void {
    if (this.#readers.has(name)) {
      throw new TenancyError('BAD_OPTION', `stats().${name} is taken. Choose another name, or register its plugin once`)
    }
    this.#readers.set(name, read)
  }

  read (): object {
    return Object.fromEntries([...this.#readers].map(([name, read]) => [name, read()]))
  }
}
