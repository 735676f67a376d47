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
import { getState } from '../../../core/scope/state.js'
import type { ResourceOwner } from '../../../core/scope/types.js'
import { input } from '../../../shared/checks.js'
import type { Bindings } from '../../executor/bindings.js'
import { TenantQuery } from './query.js'
import { runStatement } from '../../executor/statement.js'
import { transact, type Transaction } from '../../executor/transaction.js'
import type { Request } from '../../executor/queries.js'

type Tables = Record<string, unknown>
type Session = PostgresJsSession<Sql, Tables, TablesRelationalConfig>
type DrizzleTransaction = PostgresJsTransaction<Tables, TablesRelationalConfig>

/** What all sessions of one Drizzle schema share. */
export interface SessionParts {
  readonly bindings: Pick<Bindings, 'of'>
  readonly dialect: PgDialect
  readonly schema: RelationalSchemaConfig<TablesRelationalConfig> | undefined
  readonly logger: Logger | undefined
  readonly idleTransactionTimeout: number
}

/** Every method that would use them is replaced. */
const NO_CLIENT = {} as Sql
const NO_OPTIONS = { logger: new NoopLogger() }

function modeOf ({ isolationLevel, accessMode, deferrable }: PgTransactionConfig): string {
  const levels = ['read uncommitted', 'read committed', 'repeatable read', 'serializable']
  return [
    isolationLevel !== undefined && `isolation level ${input.oneOf('isolationLevel', isolationLevel, levels)}`,
    accessMode !== undefined && input.oneOf('accessMode', accessMode, ['read only', 'read write']),
    deferrable !== undefined && (deferrable ? 'deferrable' : 'not deferrable')
  ].filter(Boolean).join(' ')
}

/** A Drizzle session that asks its owner, for each statement, whose it is. */
export class TenantSession extends PostgresJsSession<Sql, Tables, TablesRelationalConfig> {
  readonly #parts: SessionParts
  readonly #owner: ResourceOwner
  readonly #within: Transaction | undefined

  constructor (parts: SessionParts, owner: ResourceOwner, within?: Transaction) {
    super(NO_CLIENT, parts.dialect, parts.schema, NO_OPTIONS)
    this.#parts = parts
    this.#owner = owner
    this.#within = within
  }

  override prepareQuery<T extends PreparedQueryConfig>(
    query: Query,
    fields: SelectedFieldsOrdered | undefined,
    _name: string | undefined,
    _asArrays: boolean,
    mapper?: (rows: unknown[][]) => T['execute']
  ): PgPreparedQuery<T> {
    return new TenantQuery(this.#send, this.#parts.logger, query, fields, mapper)
  }

  override query (text: string, params: unknown[]): ReturnType<Session['query']> {
    return this.#send({ text, params, asArrays: true }) as never
  }

  override queryObjects (text: string, params: unknown[]): never {
    return this.#send({ text, params, asArrays: false }) as never
  }

  readonly #send = (request: Request): Promise<unknown> => {
    const scope = this.#owner.scope()
    return this.#within === undefined
      ? runStatement(this.#parts.bindings.of(scope), request)
      : this.#within.run(request, scope === null ? undefined : getState(scope).contexts)
  }

  override async transaction<T>(
    work: (tx: DrizzleTransaction) => Promise<T>,
    config: PgTransactionConfig = {}
  ): Promise<T> {
    const parts = this.#parts
    const scope = this.#owner.scope()
    const owner = this.#owner.derive()
    const inside = async (transaction: Transaction): Promise<T> =>
      await work(new TenantTransaction(parts, new TenantSession(parts, owner, transaction)))
    if (this.#within !== undefined) return await this.#within.nest(inside)
    const mode = modeOf(config)
    return await transact(await parts.bindings.of(scope), mode, parts.idleTransactionTimeout, inside)
  }
}

class TenantTransaction extends PostgresJsTransaction<Tables, TablesRelationalConfig> {
  readonly #session: TenantSession

  constructor (parts: SessionParts, session: TenantSession) {
    super(parts.dialect, session as never, parts.schema)
    this.#session = session
  }

  override async transaction<T> (work: (tx: DrizzleTransaction) => Promise<T>): Promise<T> {
    return await this.#session.transaction(work)
  }
}
