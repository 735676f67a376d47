import { getState, type ScopeState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import type { Transaction } from './transaction.js'

const CENTRAL = {}

/** `withContext()` makes a new scope inside the same request or job. */
const findOutermost = (state: ScopeState): ScopeState =>
  state.contextParent === undefined ? state : findOutermost(state.contextParent)

function toKey (scope: Scope | null): object {
  if (scope === null) return CENTRAL
  const state = getState(scope)
  return state.request ?? findOutermost(state)
}

/** Knows which requests and other scopes have a transaction open. The central site, `null`, counts as one scope. */
export class OpenTransactions {
  readonly #byScope = new WeakMap<object, Transaction[]>()

  add (scope: Scope | null, transaction: Transaction): void {
    const key = toKey(scope)
    const others = this.#byScope.get(key)?.filter(({ isOpen }) => isOpen) ?? []
    this.#byScope.set(key, [...others, transaction])
  }

  has (scope: Scope | null): boolean {
    return this.#byScope.get(toKey(scope))?.some(({ isOpen }) => isOpen) === true
  }
}
