// Gives BEGIN, COMMIT and ROLLBACK their usual meaning for one client, which has a connection only in a transaction.
import type { ResourceOwner } from '../../../core/scope/types.js'
import { hasCode } from '../../../shared/errors.js'
import { AbandonmentTimer } from '../../executor/abandonment.js'
import {
  toTransactionModeSql,
  type Executor,
  type TransactionExecutor,
  type TransactionOptions
} from '../../executor/executor.js'
import type { QueryRequest } from '../../executor/queries.js'
import { assertNoSessionLock, type Command } from './commands.js'
import { runQuery, type PgContext, type PgQuery, type Results } from './query.js'
import { toCommandResult, toPgError } from './results.js'
import type { QueryResult } from './types.js'

interface ClientTransaction {
  options: TransactionOptions
  /** Whether it was opened for a text of several statements, and not by BEGIN. It then ends with that text. */
  isImplicit: boolean
  /**
   * BEGIN is sent with the first statement, because entering the tenant takes a snapshot, after which Postgres would
   * refuse SET TRANSACTION. If this is rejected, so is every statement until ROLLBACK.
   */
  begun?: Promise<TransactionExecutor>
}

/** A statement that fails, and so aborts its transaction. */
const ABORT: QueryRequest = { text: 'select 1 / 0', params: [], asArrays: true, isVerbatim: true }

/** Each asynchronous call must have ended before the next is made. */
export class ClientSession {
  readonly #executor: Executor
  readonly #abandonment: AbandonmentTimer | undefined
  #transaction: ClientTransaction | undefined
  /** The last error of `ABORT`, and the refusal that it stood for. */
  #lastAbort: { readonly error: unknown, readonly refusal: unknown } | undefined

  constructor (context: PgContext, owner: ResourceOwner) {
    this.#executor = context.createExecutor(owner)
    if (context.endsOwnTransactions === true) return
    this.#abandonment = new AbandonmentTimer(context, owner.scope(), (error) => this.#abandon(error))
  }

  get isInTransaction (): boolean {
    return this.#transaction !== undefined
  }

  /** Call this as soon as the app asks for a statement, even if earlier statements are still running. */
  recordUse (): void {
    this.#abandonment?.recordUse()
  }

  /** `commands` is the result of `parseCommands` for the query. */
  run (query: PgQuery, commands: readonly Command[] | undefined): Promise<Results> {
    return commands === undefined ? this.#send(query) : this.#runCommands(query, commands)
  }

  async #runCommands (query: PgQuery, commands: readonly Command[]): Promise<Results> {
    const results: Array<QueryResult<unknown>> = []
    try {
      for (const command of commands) {
        // Postgres runs a text's statements in one transaction, which a BEGIN among them takes over.
        if (commands.length > 1) this.#transaction ??= { options: {}, isImplicit: true }
        results.push(await this.#runCommand(command, query))
      }
      if (this.#transaction?.isImplicit === true) await this.#commit()
    } catch (error) {
      if (this.#transaction?.isImplicit === true) await this.rollback()
      throw error
    }
    return results.length === 1 ? results[0] as QueryResult<unknown> : results
  }

  /** A statement that is refused here fails its transaction, as one that Postgres refuses does. */
  async refuse (refusal: unknown): Promise<never> {
    if (this.#transaction !== undefined && hasCode(refusal, 'UNSAFE_STATEMENT')) {
      await this.use(async (executor) => await executor.execute(ABORT)).catch((error: unknown) => {
        this.#lastAbort = { error, refusal }
      })
    }
    throw refusal
  }

  /** Calls `work` with the transaction's executor, or with the client's own if no transaction is open. */
  async use<T> (work: (executor: Executor) => Promise<T>): Promise<T> {
    const transaction = this.#transaction
    if (transaction === undefined) return await work(this.#executor)
    this.#abandonment?.stop()
    transaction.begun ??= this.#executor.begin(transaction.options).catch((error: unknown) => {
      throw toPgError(error)
    })
    const executor = await transaction.begun
    try {
      return await work(executor)
    } finally {
      this.#abandonment?.start()
    }
  }

  /** Never rejects. */
  async rollback (): Promise<void> {
    await this.#take()?.begun?.then(async (executor) => await executor.rollback(), () => {})
  }

  async #commit (): Promise<void> {
    const executor = await this.#take()?.begun
    await executor?.commit().catch((error: unknown) => {
      throw error === this.#lastAbort?.error ? this.#lastAbort?.refusal : toPgError(error)
    })
  }

  #abandon (error: Error): void {
    const transaction = this.#transaction
    if (transaction?.begun === undefined) return
    transaction.begun = transaction.begun.then(async (executor) => {
      await executor.rollback()
      throw error
    })
    transaction.begun.catch(() => {})
  }

  #take (): ClientTransaction | undefined {
    const transaction = this.#transaction
    this.#transaction = undefined
    this.#abandonment?.stop()
    return transaction
  }

  async #send (query: PgQuery): Promise<Results> {
    if (this.#transaction !== undefined) return await this.use((executor) => runQuery(executor, query))
    assertNoSessionLock(query.request.text)
    return await runQuery(this.#executor, query)
  }

  #begin (options: TransactionOptions): void {
    this.#transaction ??= { options, isImplicit: false }
    this.#transaction.isImplicit = false
  }

  /** Postgres decides whether the modes can still be changed, if the transaction has sent anything. */
  async #setModes (options: TransactionOptions, query: PgQuery): Promise<void> {
    const transaction = this.#transaction
    if (transaction?.begun !== undefined) await this.#send(query)
    if (transaction !== undefined) transaction.options = { ...transaction.options, ...options }
  }

  async #runCommand (command: Command, query: PgQuery): Promise<QueryResult<unknown>> {
    const withText = (text: string): PgQuery => ({ ...query, request: { ...query.request, text } })
    switch (command.kind) {
      case 'statement':
        return await this.#send(withText(command.text)) as QueryResult<unknown>
      case 'set-transaction':
        await this.#setModes(command.options, withText(command.text))
        return toCommandResult('SET')
      case 'begin': {
        const modes = toTransactionModeSql(command.options)
        this.#begin(command.options)
        if (modes !== '') await this.#setModes(command.options, withText(`set transaction ${modes}`))
        return toCommandResult(command.tag)
      }
      default: {
        const options = this.#transaction?.options
        await (command.kind === 'commit' ? this.#commit() : this.rollback())
        if (command.isChained && options !== undefined) this.#begin(options)
        return toCommandResult(command.kind.toUpperCase())
      }
    }
  }
}
