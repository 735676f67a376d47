import type { ScopeContexts } from '../../core/scope/contexts.js'
import { TenancyError } from '../../shared/errors.js'
import { databaseUnavailable } from '../pool/connection.js'
import type { OpenTransaction } from '../pool/server.js'
import type { Binding } from './bindings.js'
import { isEnterRefused, toEnterError } from './errors.js'
import { takeResults } from './postgres-internals.js'
import { buildEnterQuery, type QueryRequest } from './queries.js'
import { checkSql } from './raw-sql.js'
import { isFenceError } from './relocation.js'
import { runInsideSavepoint, type Savepoint } from './savepoints.js'
import { TransactionSession } from './transaction-session.js'

/** The two ways to end a transaction. */
interface Ending {
  commit (): Promise<void>
  rollback (): Promise<void>
}

/** What makes a transaction a nested one. */
interface Nesting {
  readonly parent: Transaction
  readonly savepoint: Savepoint
}

function transactionEnded (): TenancyError {
  const message = 'This transaction has ended. Await each of its queries inside its callback'
  return new TenancyError('TRANSACTION_ENDED', message)
}

function statementWasUndone (): TenancyError {
  return new TenancyError(
    'UNSAFE_STATEMENT',
    'A nested transaction was rolled back, and undid a statement of the outer transaction that had stopped waiting ' +
      'for it after a second. Nothing is committed. Await the nested transaction before you use the outer one again'
  )
}

/**
 * A transaction, or a savepoint in one. It refuses every statement once it or its parent has ended, because its
 * connection may serve another tenant by then.
 */
export class Transaction implements Ending {
  readonly #session: TransactionSession
  readonly #ending: Ending
  readonly #nesting: Nesting | undefined
  /** Set once `commit` or `rollback` has begun. */
  #ended: Promise<void> | undefined
  #nested: Transaction | undefined

  constructor (session: TransactionSession, ending: Ending, nesting?: Nesting) {
    this.#session = session
    this.#ending = ending
    this.#nesting = nesting
  }

  async execute (query: QueryRequest, contexts: ScopeContexts | undefined): Promise<unknown> {
    const session = this.#session
    const checked = checkSql(query.text)
    this.#assertOpen()
    return await session.savepoints.schedule(this.#nesting?.savepoint, query.text, () => {
      const refusal = this.isOpen ? session.lostStatementError : transactionEnded()
      return refusal === undefined ? session.execute(query, checked, contexts) : Promise.reject(refusal)
    })
  }

  /** Calls the transaction's callback. */
  run<T> (work: () => Promise<T>): Promise<T> {
    return this.#nesting === undefined ? work() : runInsideSavepoint(this.#nesting.savepoint, work)
  }

  async beginSavepoint (): Promise<Transaction> {
    this.#assertOpen()
    // Savepoints form a stack, so rolling one back would silently undo a later one that had reported success.
    if (this.#nested !== undefined) {
      const message = 'A transaction can have one nested transaction at a time. Await each before the next'
      throw new TenancyError('UNSAFE_STATEMENT', message)
    }
    const session = this.#session
    const savepoint = session.savepoints.push()
    const send = async (command: string): Promise<void> => {
      this.#assertOpen()
      await session.sendCommand(`${command} ${savepoint.name}`)
    }
    const finish = (): void => {
      this.#nested = undefined
      session.savepoints.pop(savepoint)
    }
    const rollback = async (): Promise<void> => {
      if (savepoint.hasOutsideChange) session.lostStatementError ??= statementWasUndone()
      await send('rollback to savepoint').then(() => { session.failure = undefined }, () => {})
      finish()
    }
    const commit = async (): Promise<void> => {
      await send('release savepoint').catch(async (error: unknown) => {
        await rollback()
        throw error
      })
      finish()
    }
    const nested = this.#nested = new Transaction(session, { commit, rollback }, { parent: this, savepoint })
    await send('savepoint').catch((error: unknown) => {
      finish()
      throw error
    })
    return nested
  }

  async commit (): Promise<void> {
    // A nested transaction that was not awaited is about to fail, so none of its work may be committed.
    while (this.#nested !== undefined && this.#ended === undefined) {
      const nested = this.#nested
      await (nested.#ended ?? nested.rollback()).catch(() => {})
    }
    if (this.#ended !== undefined) throw transactionEnded()
    const { lostStatementError } = this.#session
    if (lostStatementError === undefined) return await (this.#ended = this.#ending.commit())
    await this.rollback()
    throw lostStatementError
  }

  async rollback (): Promise<void> {
    if (this.#ended === undefined) await (this.#ended = this.#ending.rollback())
  }

  get isOpen (): boolean {
    return this.#ended === undefined && (this.#nesting === undefined || this.#nesting.parent.isOpen)
  }

  #assertOpen (): void {
    if (!this.isOpen) throw transactionEnded()
  }
}

/** Commits the transaction if the work succeeds, and rolls it back if the work throws. */
export async function runInTransaction<T> (
  transaction: Pick<Transaction, 'run' | 'commit' | 'rollback'>,
  work: () => Promise<T>
): Promise<T> {
  let result: T
  try {
    result = await transaction.run(work)
  } catch (error) {
    await transaction.rollback()
    throw error
  }
  await transaction.commit()
  return result
}

/**
 * Acquires a connection, and sends BEGIN together with the call that enters the tenant. `mode` is the SQL that follows
 * BEGIN. An `idleTimeout` of 0 means no limit.
 */
export async function beginTransaction (binding: Binding, mode = '', idleTimeout = 0): Promise<Transaction> {
  if (binding.transaction !== undefined) return await binding.transaction.beginSavepoint()
  try {
    return await sendBegin(binding, mode, idleTimeout).catch(async (error: unknown) => {
      if (!isEnterRefused(error)) throw error
      return await sendBegin(binding, mode, idleTimeout)
    })
  } catch (error) {
    const relocated = await binding.relocation?.follow(binding, error, 1)
    if (relocated === undefined) throw error
    return await beginTransaction(relocated, mode, idleTimeout)
  }
}

async function sendBegin (binding: Binding, mode: string, idleTimeout: number): Promise<Transaction> {
  const session = await reserveConnection(binding)
  const { sql, connection } = session
  session.isReadOnly = mode.includes('read only')
  try {
    const batch = [sql.unsafe(`begin ${mode}`), buildEnterQuery(sql, binding)]
    if (idleTimeout !== 0) batch.push(sql.unsafe(`set local idle_in_transaction_session_timeout = ${idleTimeout}`))
    await connection.watch(sql.batch(batch), binding.timeout, (results) => takeResults(batch, results, 0, 0))
  } catch (error) {
    const discardReason = isFenceError(error, 1)
      ? undefined
      : connection.toConnectionError(error) ?? toEnterError(error, 1)
    await sendRollback(session, discardReason === undefined)
    throw discardReason ?? error
  }
  return new Transaction(session, {
    commit: () => sendCommit(session),
    rollback: () => sendRollback(session, true)
  })
}

/**
 * Wraps a transaction that the migration runner has begun and will end. Its `commit` and `rollback` send no SQL, but
 * `commit` throws if a statement has failed.
 */
export function joinTransaction (binding: Binding, open: OpenTransaction): Transaction {
  const session = new TransactionSession(binding, open, 0)
  return new Transaction(session, {
    async commit () {
      if (session.failure !== undefined) throw session.failure
    },
    async rollback () {}
  })
}

async function reserveConnection (binding: Binding): Promise<TransactionSession> {
  const { server, handle, timeout, share } = binding
  const purpose = binding.isInner === true ? 'innerTransaction' : 'transaction'
  const connection = await server.acquire(binding.requester, binding, { purpose, share })
  try {
    handle?.assertLive()
    const session = new TransactionSession(binding, { connection, sql: await connection.sql.reserve() }, timeout)
    // Free the pool's slot as soon as the connection is lost, however long the app takes to end the transaction.
    connection.onLost = () => {
      session.connectionError ??= databaseUnavailable(new Error('The connection closed during a transaction'))
      server.pool.release(connection, false)
    }
    return session
  } catch (error) {
    const connectionError = connection.toConnectionError(error)
    server.pool.release(connection, connectionError === undefined)
    throw connectionError ?? error
  }
}

async function sendCommit (session: TransactionSession): Promise<void> {
  const { binding, connection, sql } = session
  try {
    binding.handle?.assertLive()
    if (session.connectionError !== undefined) throw session.connectionError
    // Postgres answers the COMMIT of an aborted transaction with ROLLBACK, and not with an error.
    const { command } = await connection.watch(sql.unsafe('commit'), session.timeout)
    if (command !== 'COMMIT') {
      throw session.failure ?? new TenancyError('TRANSACTION_ENDED', 'The transaction was rolled back')
    }
  } catch (error) {
    const connectionError = connection.toConnectionError(error, session.isReadOnly)
    await sendRollback(session, connectionError === undefined)
    throw connectionError ?? error
  }
  releaseConnection(session, true)
}

async function sendRollback (session: TransactionSession, isReusable: boolean): Promise<void> {
  const { binding, connection, sql } = session
  const isRolledBack = session.connectionError === undefined &&
    await connection.watch(sql.unsafe('rollback'), binding.timeout).then(() => true, () => false)
  releaseConnection(session, isReusable && isRolledBack)
}

function releaseConnection (session: TransactionSession, isReusable: boolean): void {
  const { binding, connection, sql, connectionError } = session
  connection.onLost = undefined
  sql.release()
  binding.server.pool.release(connection, isReusable && connectionError === undefined)
}
