import { getState, type ScopeState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import type { Transaction } from './transaction.js'

const CENTRAL = {}

/** `withContext()` makes a new scope inside the same request or job. */
const findOutermost = (state: ScopeState): ScopeState =>
  state.contextParent === undefined ? state : findOutermost(state.contextParent)

const toKey = (scope: Scope | null): object => scope === null ? CENTRAL : findOutermost(getState(scope))

/** Knows which scopes have a transaction open. The central site counts as one scope, which is `null`. */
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
