// A transaction that has no callback can be forgotten, as when a handler throws between BEGIN and ROLLBACK. It would
// keep its connection and its locks until `idleTransactionTimeout`. This notices it much sooner.
import type { Scopes } from '../../core/scope/scopes.js'
import { getState, type ScopeState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import { TenancyError } from '../../shared/errors.js'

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
  readonly #scopes: Scopes
  readonly #opener: ScopeState | undefined
  readonly #onAbandoned: (error: TenancyError) => void
  #lastUser: ScopeState | undefined
  #isWatched = false
  #timer: NodeJS.Timeout | undefined

  /** `scope` is the one that the transaction works for. */
  constructor (scopes: Scopes, scope: Scope | null, onAbandoned: (error: TenancyError) => void) {
    this.#scopes = scopes
    this.#opener = scope === null ? scopes.current() : getState(scope)
    this.#onAbandoned = onAbandoned
  }

  /** Call this when a statement starts, and `start` when it has ended. */
  stop (): void {
    clearTimeout(this.#timer)
    this.#lastUser = this.#scopes.current()
    // Work that goes on after its scopes have ended has no end to wait for.
    this.#isWatched = !this.#haveScopesEnded()
  }

  start (): void {
    if (!this.#isWatched) return
    const check = (): void => this.#haveScopesEnded() ? this.#onAbandoned(abandoned()) : this.start()
    this.#timer = setTimeout(check, IDLE_MS).unref()
  }

  #haveScopesEnded (): boolean {
    return this.#opener?.hasEnded !== false && this.#lastUser?.hasEnded !== false
  }
}
