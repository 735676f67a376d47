import {
  NoopLogger,
  type Logger,
  type Query,
  type RelationalSchemaConfig,
  type TablesRelationalConfig
} from 'drizzle-orm'
import type {
  PgDialect,
  PgPreparedQuery,
  PgTransactionConfig,
  PreparedQueryConfig,
  SelectedFieldsOrdered
} from 'drizzle-orm/pg-core'
import { PostgresJsSession, PostgresJsTransaction } from 'drizzle-orm/postgres-js'
import type { Sql } from 'postgres'
import type { Executor } from '../../executor/executor.js'
import { runInTransaction } from '../../executor/transaction.js'
import { TenantQuery } from './query.js'

type Tables = Record<string, unknown>
type DrizzleSession = PostgresJsSession<Sql, Tables, TablesRelationalConfig>
type DrizzleTransaction = PostgresJsTransaction<Tables, TablesRelationalConfig>

/** What all sessions for one Drizzle schema have in common. */
export interface SessionConfig {
  readonly dialect: PgDialect
  readonly schema: RelationalSchemaConfig<TablesRelationalConfig> | undefined
  readonly logger: Logger | undefined
}

// The base class needs these two, but every method that would use them is overridden.
const NO_CLIENT = {} as Sql
const NO_OPTIONS = { logger: new NoopLogger() }

/** A Drizzle session that sends its SQL to an executor instead of a postgres.js client. */
export class TenantSession extends PostgresJsSession<Sql, Tables, TablesRelationalConfig> {
  readonly #config: SessionConfig
  readonly #executor: Executor

  constructor (config: SessionConfig, executor: Executor) {
    super(NO_CLIENT, config.dialect, config.schema, NO_OPTIONS)
    this.#config = config
    this.#executor = executor
  }

  override prepareQuery<T extends PreparedQueryConfig> (
    query: Query,
    fields: SelectedFieldsOrdered | undefined,
    _name: string | undefined,
    _asArrays: boolean,
    mapper?: (rows: unknown[][]) => T['execute']
  ): PgPreparedQuery<T> {
    return new TenantQuery(this.#executor, this.#config.logger, query, fields, mapper)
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
    const transaction = await this.#executor.begin(options)
    return await runInTransaction(transaction, async () => await work(new TenantTransaction(this.#config, transaction)))
  }
}

class TenantTransaction extends PostgresJsTransaction<Tables, TablesRelationalConfig> {
  readonly #session: TenantSession

  constructor (config: SessionConfig, executor: Executor) {
    const session = new TenantSession(config, executor)
    super(config.dialect, session as never, config.schema)
    this.#session = session
  }

  override async transaction<T> (work: (tx: DrizzleTransaction) => Promise<T>): Promise<T> {
    return await this.#session.transaction(work)
  }
}
