import { DrizzleQueryError, type Logger, type RelationalSchemaConfig, type TablesRelationalConfig } from 'drizzle-orm'
import type { PgDialect, PgPreparedQuery, PgTransactionConfig, PreparedQueryConfig } from 'drizzle-orm/pg-core'
import { PostgresJsSession, PostgresJsTransaction } from 'drizzle-orm/postgres-js'
import type { Sql } from 'postgres'
import { TenancyError } from '../errors.js'
import { stateOf } from '../scope/state.js'
import type { ResourceOwner } from '../scope/types.js'
import { input } from '../util/checks.js'
import type { Bindings } from './bindings.js'
import { runStatement } from './statement.js'
import { transact, type Transaction } from './transaction.js'
import type { Request } from './wire.js'

type Tables = Record<string, unknown>
type DrizzleTransaction = PostgresJsTransaction<Tables, TablesRelationalConfig>

/** What all sessions of one Drizzle schema share. */
export interface SessionParts {
  readonly bindings: Bindings
  readonly dialect: PgDialect
  readonly schema: RelationalSchemaConfig<TablesRelationalConfig> | undefined
  readonly logger: Logger | undefined
  readonly idleTransactionTimeout: number
}

/** The part of a postgres.js client that Drizzle uses: `unsafe`, awaited as it is or through `values`. */
function clientOf (run: (request: Request) => Promise<unknown>): Sql {
  const unsafe = (text: string, params: readonly unknown[] = []): object => ({
    then: (resolve: () => unknown, reject: () => unknown) => run({ text, params, asArrays: false }).then(resolve, reject),
    values: () => run({ text, params, asArrays: true })
  })
  return { unsafe } as unknown as Sql
}

/** Drizzle wraps every failure in an error whose message, which Fastify shows to clients, quotes the SQL and its parameters. */
function unwrap (error: unknown): never {
  if (!(error instanceof DrizzleQueryError)) throw error
  if (error.cause instanceof TenancyError) throw error.cause
  error.message = 'A database query failed'
  throw error
}

function modeOf ({ isolationLevel, accessMode, deferrable }: PgTransactionConfig): string {
  const levels = ['read uncommitted', 'read committed', 'repeatable read', 'serializable']
  return [
    isolationLevel !== undefined && `isolation level ${input.oneOf('isolationLevel', isolationLevel, levels)}`,
    accessMode !== undefined && input.oneOf('accessMode', accessMode, ['read only', 'read write']),
    deferrable !== undefined && (deferrable ? 'deferrable' : 'not deferrable')
  ].filter(Boolean).join(' ')
}

/** A Drizzle session that asks its owner, for each statement, whose it is. Drizzle's cache is never used: its keys ignore the tenant. */
export class TenantSession extends PostgresJsSession<Sql, Tables, TablesRelationalConfig> {
  readonly #parts: SessionParts
  readonly #owner: ResourceOwner
  readonly #within: Transaction | undefined

  constructor (parts: SessionParts, owner: ResourceOwner, within?: Transaction) {
    super(clientOf((request) => {
      const scope = owner.scope()
      return within === undefined ? runStatement(parts.bindings.of(scope), request) : within.run(request, scope === null ? undefined : stateOf(scope).contexts)
    }), parts.dialect, parts.schema, { logger: parts.logger })
    this.#parts = parts
    this.#owner = owner
    this.#within = within
  }

  override prepareQuery<T extends PreparedQueryConfig> (...args: Parameters<PostgresJsSession<Sql, Tables, TablesRelationalConfig>['prepareQuery']>): PgPreparedQuery<T> {
    const prepared = super.prepareQuery<T>(...args)
    const { execute } = prepared
    prepared.execute = (values) => execute.call(prepared, values).catch(unwrap)
    return prepared
  }

  override async transaction<T> (work: (tx: DrizzleTransaction) => Promise<T>, config: PgTransactionConfig = {}): Promise<T> {
    const parts = this.#parts
    const scope = this.#owner.scope()
    const owner = this.#owner.derive()
    const inside = async (transaction: Transaction): Promise<T> => await work(new TenantTransaction(parts, new TenantSession(parts, owner, transaction)))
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
