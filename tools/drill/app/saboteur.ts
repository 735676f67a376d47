import type { Readiness, Scope } from 'fastify-tenancy'
import type { Plan } from 'fastify-tenancy/limits'
import type { Sabotage } from '../options.js'

const STRIKE_AT_REQUEST = 2

/** Mistakes made on purpose, to show that the drill notices them. With none chosen it changes nothing. */
export class Saboteur {
  readonly #chosen: readonly Sabotage[]
  #lastScope: Scope | undefined
  #scopes = 0
  #writes = 0
  #events = 0
  #requests = 0

  constructor (chosen: readonly Sabotage[]) {
    this.#chosen = chosen
  }

  /** Now and then the previous request's, as when a scope is kept in a module's variable. */
  scope (own: Scope): Scope {
    if (!this.#chosen.includes('scope')) return own
    const last = this.#lastScope ?? own
    this.#lastScope = own
    return ++this.#scopes % 4 === 0 ? last : own
  }

  dropsWrite (): boolean {
    return this.#chosen.includes('writes') && ++this.#writes % 2 === 0
  }

  doublesEvent (): boolean {
    return this.#chosen.includes('doubles') && ++this.#events % 2 === 0
  }

  async disturb (): Promise<void> {
    if (++this.#requests !== STRIKE_AT_REQUEST) return
    if (this.#chosen.includes('crash')) setImmediate(() => { throw new Error('Sabotage') })
    if (this.#chosen.includes('hang')) await new Promise(() => {})
  }

  budget (promised: number): number {
    return this.#chosen.includes('budget') ? promised * 2 : promised
  }

  maxPerTenant (max: number): number | undefined {
    return this.#chosen.includes('reserve') ? max : undefined
  }

  plan (own: Plan): Plan {
    return this.#chosen.includes('limits') ? {} : own
  }

  status (own: number): number {
    return this.#chosen.includes('status') ? 500 : own
  }

  readiness (own: Readiness): Readiness {
    if (!this.#chosen.includes('readiness')) return own
    return { ready: true, store: 'up', servers: { default: 'up' }, checks: { cache: 'up', queue: 'up' } }
  }

  redisOptions (): { retryStrategy?: () => number } {
    return this.#chosen.includes('recovery') ? { retryStrategy: () => 9000 } : {}
  }
}
