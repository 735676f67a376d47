// A transaction that has no callback can be forgotten, as when a handler throws between BEGIN and ROLLBACK. It would
// keep its connection and its locks until `idleTransactionTimeout`. This notices it much sooner.
import type { FastifyBaseLogger } from 'fastify'
import type { Scopes } from '../../core/scope/scopes.js'
import { getState, type ScopeState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import { TenancyError } from '../../shared/errors.js'

/** What the executors use of their app. */
export interface AppContext {
  readonly scopes: Scopes
  readonly log: FastifyBaseLogger
}

const IDLE_MS = 2000

function abandoned (): TenancyError {
  return new TenancyError(
    'TRANSACTION_ENDED',
    `This transaction or stream was rolled back, because it was idle for ${IDLE_MS / 1000} seconds and its request ` +
      'or run() had ended. Await it there, or keep the scope open with hold()'
  )
}

/** Calls back once a transaction has been idle for a while, and the scopes that opened and last used it have ended. */
export class AbandonmentTimer {
  readonly #app: AppContext
  readonly #opener: ScopeState | undefined
  readonly #onAbandoned: (error: TenancyError) => void
  #lastUser: ScopeState | undefined
  #isWatched = false
  #timer: NodeJS.Timeout | undefined

  /** `scope` is the one that the transaction works for. */
  constructor (app: AppContext, scope: Scope | null, onAbandoned: (error: TenancyError) => void) {
    this.#app = app
    this.#opener = scope === null ? app.scopes.current() : getState(scope)
    this.#onAbandoned = onAbandoned
  }

  /** Call this when the app asks for a statement, even if that has to wait for its turn. */
  recordUse (): void {
    this.#lastUser = this.#app.scopes.current()
    // Work that goes on after its scopes have ended has no end to wait for.
    this.#isWatched = !this.#haveScopesEnded()
  }

  /** Call this when a statement starts, and `start` when it has ended. */
  stop (): void {
    clearTimeout(this.#timer)
  }

  start (): void {
    if (this.#isWatched) this.#timer = setTimeout(() => this.#check(), IDLE_MS).unref()
  }

  #check (): void {
    if (!this.#haveScopesEnded()) return this.start()
    const err = abandoned()
    this.#app.log.warn({ err, tenantId: this.#opener?.tenant?.id }, 'rolled back an abandoned transaction')
    this.#onAbandoned(err)
  }

  #haveScopesEnded (): boolean {
    return this.#opener?.hasEnded !== false && this.#lastUser?.hasEnded !== false
  }
}
