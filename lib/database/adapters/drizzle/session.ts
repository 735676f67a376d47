import { NoopLogger, type Query, type TablesRelationalConfig } from 'drizzle-orm'
import type { PgTransactionConfig } from 'drizzle-orm/pg-core'
import { PostgresJsSession, PostgresJsTransaction } from 'drizzle-orm/postgres-js'
import type { Sql } from 'postgres'
import { TenancyError } from '../../../shared/errors.js'
import type { Executor } from '../../executor/executor.js'
import { runInTransaction } from '../../executor/transaction.js'
import type { SessionConfig } from './session-config.js'

type Tables = Record<string, unknown>
type DrizzleSession = PostgresJsSession<Sql, Tables, TablesRelationalConfig>
type DrizzleTransaction = PostgresJsTransaction<Tables, TablesRelationalConfig>

// The base class needs these two, but every method that would use them is overridden.
const NO_CLIENT = {} as Sql
const NO_OPTIONS = { logger: new NoopLogger() }

/** A Drizzle session that sends its SQL to an executor instead of a postgres.js client. */
export class TenantSession extends PostgresJsSession<Sql, Tables, TablesRelationalConfig> {
  readonly #config: SessionConfig
  readonly #executor: Executor

  constructor (config: SessionConfig, executor: Executor) {
    super(NO_CLIENT, config.dialect, config.schema as never, NO_OPTIONS)
    this.#config = config
    this.#executor = executor
  }

  override prepareQuery (query: Query, ...others: unknown[]): never {
    return this.#config.prepareQuery(this.#executor, query, ...others) as never
  }

  override query (text: string, params: unknown[]): ReturnType<DrizzleSession['query']> {
    return this.#executor.execute({ text, params, asArrays: true }) as never
  }

  override queryObjects (text: string, params: unknown[]): never {
    return this.#executor.execute({ text, params, asArrays: false }) as never
  }

  override async transaction<T> (
    work: (tx: DrizzleTransaction) => Promise<T>,
    options?: PgTransactionConfig
  ): Promise<T> {
    // Drizzle 1 has this option. Postgres accepts a snapshot only before a transaction's first query.
    if (options !== undefined && Reflect.get(options, 'snapshot') !== undefined) {
      throw new TenancyError(
        'UNSUPPORTED',
        'A transaction cannot import a snapshot, because it starts by entering its tenant. ' +
          "Run the queries in one transaction with isolationLevel: 'repeatable read'"
      )
    }
    const transaction = await this.#executor.begin(options)
    return await runInTransaction(transaction, async () => await work(new TenantTransaction(this.#config, transaction)))
  }
}

class TenantTransaction extends PostgresJsTransaction<Tables, TablesRelationalConfig> {
  readonly #session: TenantSession

  constructor (config: SessionConfig, executor: Executor) {
    const session = new TenantSession(config, executor)
    super(config.dialect, session as never, config.schema as never)
    this.#session = session
  }

  override async transaction<T> (work: (tx: DrizzleTransaction) => Promise<T>): Promise<T> {
    return await this.#session.transaction(work)
  }
}
