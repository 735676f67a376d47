import type { Awaitable } from '../../shared/awaitable.js'
import type { Scopes } from '../scope/scopes.js'
import type { Scope } from '../scope/types.js'
import type { Lookups } from './lookups.js'

type Listener = (scope: Scope) => Awaitable<unknown>

/** Tells this process's plugins that a restore has replaced a tenant's data, so that they drop what they cached. */
export class DataReplacement {
  readonly #lookups: Lookups
  readonly #scopes: Scopes
  readonly #listeners: Listener[] = []

  constructor (lookups: Lookups, scopes: Scopes) {
    this.#lookups = lookups
    this.#scopes = scopes
  }

  listen (listener: Listener): void {
    this.#listeners.push(listener)
  }

  /** Runs every listener even if one fails, and then throws the first error. */
  async notify (id: string): Promise<void> {
    if (this.#listeners.length === 0) return
    const entry = await this.#lookups.fresh(id)
    if (entry === null) return
    const outcomes = await Promise.allSettled(
      this.#listeners.map(async (listener) => await this.#scopes.run(entry.handle, listener))
    )
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
  }
}
