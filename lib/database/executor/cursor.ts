// Reads a large result a batch at a time, with DECLARE and FETCH. A cursor lives in a transaction: the caller's, or
// else one of its own that lasts until the cursor is closed.
import { getState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import { input } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { splitStatements } from '../sql/statements.js'
import { AbandonmentTimer, type AppContext } from './abandonment.js'
import type { DriverResult, QueryRequest } from './queries.js'
import { createTenantCheck } from './tenant-check.js'
import type { Transaction } from './transaction.js'

export interface StreamOptions {
  /** How many rows to fetch and keep in memory at a time. 500 by default. */
  batchSize?: number
}

export interface RowSource<Batch> {
  /** Resolves to a batch of at most `count` rows, or to `undefined` after the last batch. */
  read (count: number): Promise<Batch | undefined>
  close (): Promise<void>
}

/** The transaction that a cursor runs in. */
export interface CursorTransaction {
  readonly transaction: Transaction
  /** Whether it was begun for the cursor, which must then end it. */
  readonly isOwn: boolean
}

const DEFAULT_BATCH_SIZE = 500
const MAX_BATCH_SIZE = 1_000_000
const QUERY_WORDS: readonly unknown[] = ['select', 'with', 'values', 'table', '(']

let cursorCount = 0

function toCursorQuery (text: string): string {
  const [statement, ...others] = splitStatements(text)
  if (statement !== undefined && others.length === 0 && QUERY_WORDS.includes(statement.words[0])) return statement.sql
  throw new TenancyError('UNSAFE_STATEMENT', 'Only a single SELECT can be streamed. Run other statements as queries')
}

/** Yields the rows one by one, and closes the source however the loop ends. */
export async function * readRows<Row> (
  source: RowSource<{ readonly rows: readonly Row[] }>,
  options: StreamOptions = {}
): AsyncGenerator<Row, void> {
  try {
    input.keys('The options object of a stream', options, ['batchSize'])
    const size = input.integer('batchSize', options.batchSize ?? DEFAULT_BATCH_SIZE, 1, MAX_BATCH_SIZE)
    for (let batch = await source.read(size); batch !== undefined; batch = await source.read(size)) yield * batch.rows
  } finally {
    await source.close()
  }
}

/** Sends nothing before its first read. It keeps the tenant and the contexts that it was created with. */
export class RowCursor implements RowSource<DriverResult> {
  readonly #name = `tenancy_cursor_${++cursorCount}`
  readonly #query: QueryRequest
  readonly #getTransaction: () => Promise<CursorTransaction>
  readonly #assertUsable: () => void
  readonly #send: (transaction: Transaction, query: QueryRequest) => Promise<unknown>
  readonly #abandonment: AbandonmentTimer
  #current: CursorTransaction | undefined
  /** Each call of `read`, `close` or `abort` waits for this, so that they run in order. */
  #lastCall: Promise<unknown> = Promise.resolve()
  #isClosed = false
  #failure: unknown

  constructor (
    app: AppContext,
    scope: Scope | null,
    query: QueryRequest,
    getTransaction: () => Promise<CursorTransaction>
  ) {
    const state = scope === null ? undefined : getState(scope)
    const contexts = state?.contexts
    const assertSameTenant = createTenantCheck(app.scopes, scope)
    this.#query = { ...query, text: toCursorQuery(query.text) }
    this.#getTransaction = getTransaction
    this.#assertUsable = () => {
      assertSameTenant()
      state?.requireTenant()
    }
    this.#send = async (transaction, request) => await transaction.execute(request, contexts)
    this.#abandonment = new AbandonmentTimer(app, scope, (error) => this.abort(error))
  }

  /** A batch of fewer than `count` rows is the last, and the cursor has then closed. */
  async read (count: number): Promise<DriverResult | undefined> {
    this.#assertUsable()
    input.integer('The number of rows to read', count, 1)
    this.#abandonment.recordUse()
    return await this.#takeTurn(async () => {
      if (this.#failure !== undefined) throw this.#failure
      if (this.#isClosed) return undefined
      this.#abandonment.stop()
      const rows = await this.#fetch(count).catch(async (error: unknown) => {
        await this.#fail(error)
        throw error
      })
      if (rows.length < count) await this.#finish()
      else if (this.#current?.isOwn === true) this.#abandonment.start()
      return rows
    })
  }

  async close (): Promise<void> {
    await this.#takeTurn(async () => await this.#finish())
  }

  /** Frees the connection. Later reads fail with the error. */
  abort (error: unknown): void {
    this.#takeTurn(async () => await this.#fail(error))
  }

  #takeTurn<T> (call: () => Promise<T>): Promise<T> {
    const result = this.#lastCall.then(call)
    this.#lastCall = result.catch(() => {})
    return result
  }

  async #fetch (count: number): Promise<DriverResult> {
    const query = this.#query
    if (this.#current === undefined) {
      this.#current = await this.#getTransaction()
      const text = `declare ${this.#name} no scroll cursor for ${query.text}`
      await this.#send(this.#current.transaction, { ...query, text })
    }
    const fetch = { ...query, text: `fetch forward ${count} from ${this.#name}`, params: [] }
    return await this.#send(this.#current.transaction, fetch) as DriverResult
  }

  /** Returns the transaction, unless the cursor never had one or has closed before. */
  #markClosed (): CursorTransaction | undefined {
    const current = this.#isClosed ? undefined : this.#current
    this.#isClosed = true
    this.#abandonment.stop()
    return current
  }

  async #finish (): Promise<void> {
    const current = this.#markClosed()
    if (current === undefined) return
    // The query may have called a function that writes.
    if (current.isOwn) return await current.transaction.commit()
    // A rollback to a savepoint may have closed it, and CLOSE would then abort the caller's transaction.
    const text = `do $$ begin
      if exists (select from pg_catalog.pg_cursors where name = '${this.#name}')
      then execute 'close ${this.#name}'; end if;
    end $$`
    // If the caller's transaction has ended or failed, the cursor is gone already.
    await this.#send(current.transaction, { text, params: [], asArrays: true }).catch(() => {})
  }

  async #fail (error: unknown): Promise<void> {
    if (!this.#isClosed) this.#failure = error
    const current = this.#markClosed()
    if (current?.isOwn === true) await current.transaction.rollback()
  }
}
