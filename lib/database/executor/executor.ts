// The interface between the database plugin and a query layer, such as Drizzle. An executor takes SQL text and
// parameters, and runs them as the right tenant. Nothing in this folder depends on a query layer.
import { getState } from '../../core/scope/state.js'
import type { ResourceOwner, Scope } from '../../core/scope/types.js'
import { input } from '../../shared/checks.js'
import type { AppContext } from './abandonment.js'
import type { Binding, Bindings } from './bindings.js'
import { RowCursor } from './cursor.js'
import { OpenTransactions } from './open-transactions.js'
import type { QueryRequest } from './queries.js'
import { runStatement } from './statement.js'
import { beginTransaction, type Transaction } from './transaction.js'

const LEVELS = ['read uncommitted', 'read committed', 'repeatable read', 'serializable'] as const
const ACCESS_MODES = ['read only', 'read write'] as const

export interface TransactionOptions {
  readonly isolationLevel?: typeof LEVELS[number]
  readonly accessMode?: typeof ACCESS_MODES[number]
  readonly deferrable?: boolean
}

export interface Executor {
  /**
   * Resolves to the driver's result, or to a list of results if the text has several statements. Throws at once if
   * there is no tenant to run as.
   */
  execute (query: QueryRequest): Promise<unknown>
  /** Begins a transaction. Inside a transaction it sets a savepoint, and ignores the options. */
  begin (options?: TransactionOptions): Promise<TransactionExecutor>
  /** For reading one SELECT in batches. Throws at once if there is no tenant to run as. */
  openCursor (query: QueryRequest): RowCursor
}

/** A transaction keeps its connection until the caller has called `commit` or `rollback`. */
export interface TransactionExecutor extends Executor {
  /**
   * Calls the app's callback. If this is a nested transaction, statements that the callback starts on the outer
   * transaction run inside this one. Other statements on the outer transaction wait until this one has ended.
   */
  run<T> (work: () => Promise<T>): Promise<T>
  /** If it rejects, the transaction has ended all the same. */
  commit (): Promise<void>
  /** Never rejects, and does nothing if the transaction has ended. */
  rollback (): Promise<void>
}

/** Creates an executor that asks the `ResourceOwner`, for each statement, which scope to run in. */
export type ExecutorFactory = (owner: ResourceOwner) => Executor

export function toTransactionModeSql ({ isolationLevel, accessMode, deferrable }: TransactionOptions): string {
  return [
    isolationLevel !== undefined && `isolation level ${input.oneOf('isolationLevel', isolationLevel, LEVELS)}`,
    accessMode !== undefined && input.oneOf('accessMode', accessMode, ACCESS_MODES),
    deferrable !== undefined && (deferrable ? 'deferrable' : 'not deferrable')
  ].filter(Boolean).join(' ')
}

export function createExecutorFactory (
  bindings: Pick<Bindings, 'get'>,
  app: AppContext,
  idleTimeout: number
): ExecutorFactory {
  const openTransactions = new OpenTransactions()

  async function begin (scope: Scope | null, binding: Binding, mode: string): Promise<Transaction> {
    const isInner = openTransactions.has(scope)
    const transaction = await beginTransaction(isInner ? { ...binding, isInner } : binding, mode, idleTimeout)
    openTransactions.add(scope, transaction)
    return transaction
  }

  return (owner) => ({
    execute: (query) => runStatement(bindings.get(owner.scope()), query),

    async begin (options = {}) {
      const scope = owner.scope()
      const derived = owner.derive()
      const mode = toTransactionModeSql(options)
      return toExecutor(await begin(scope, await bindings.get(scope), mode), derived, app)
    },

    openCursor (query) {
      const scope = owner.scope()
      // The binding is found now, while the caller's contexts apply.
      const pending = Promise.resolve(bindings.get(scope))
      pending.catch(() => {})
      return new RowCursor(app, scope, query, async () => {
        const binding = await pending
        const isOwn = binding.transaction === undefined
        return { transaction: binding.transaction ?? await begin(scope, binding, ''), isOwn }
      })
    }
  })
}

/** `owner.scope()` comes first in each call, because it throws if the transaction is used under another tenant. */
function toExecutor (transaction: Transaction, owner: ResourceOwner, app: AppContext): TransactionExecutor {
  return {
    execute (query) {
      const scope = owner.scope()
      return transaction.execute(query, scope === null ? undefined : getState(scope).contexts)
    },

    async begin () {
      owner.scope()
      const derived = owner.derive()
      return toExecutor(await transaction.beginSavepoint(), derived, app)
    },

    openCursor: (query) => new RowCursor(app, owner.scope(), query, async () => ({ transaction, isOwn: false })),

    run: (work) => transaction.run(work),
    commit: () => transaction.commit(),
    rollback: () => transaction.rollback()
  }
}
