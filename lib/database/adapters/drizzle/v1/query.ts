// Runs the queries of Drizzle 1.
import { fillPlaceholders, type Logger, type Query } from 'drizzle-orm'
import type { StreamOptions } from '../../../executor/cursor.js'
import type { Executor } from '../../../executor/executor.js'
import type { DriverResult, QueryRequest } from '../../../executor/queries.js'
import { toQueryError } from '../errors.js'
import { openRowStream, type RowsMapper } from '../row-stream.js'
import type { SessionConfig } from '../session-config.js'
import { STREAM, type Streamable } from '../stream.js'
import { parseRawValues, toParameter } from './conversions.js'
import { createDialect, PgAsyncPreparedQuery, type ResultMode } from './drizzle-internals.js'

/**
 * The object that a Drizzle query builder executes. It replaces Drizzle's own, which would wrap the plugin's coded
 * errors, and put the SQL in a message that Fastify sends to the client.
 */
class TenantQuery extends PgAsyncPreparedQuery implements Streamable {
  readonly #executor: Executor
  readonly #logger: Logger | undefined

  constructor (executor: Executor, logger: Logger | undefined, query: Query, mode: ResultMode, mapper?: RowsMapper) {
    super(undefined, query, mapper, mode)
    this.#executor = executor
    this.#logger = logger
  }

  execute (placeholders: Record<string, unknown> = {}): Promise<unknown> {
    try {
      return this.#executor.execute(this.#toRequest(placeholders)).then(
        (result) => this.#toResult(result as DriverResult),
        (cause: unknown) => { throw toQueryError(cause, this.query.sql) }
      )
    } catch (error) {
      return Promise.reject(error)
    }
  }

  [STREAM] (options: StreamOptions | undefined): AsyncGenerator<unknown, void> {
    const toError = (cause: unknown): Error => toQueryError(cause, this.query.sql)
    return openRowStream(this.#executor, this.#toRequest({}), this.mapper, toError, options)
  }

  #toRequest (placeholders: Record<string, unknown>): QueryRequest {
    const text = this.query.sql
    const params = fillPlaceholders(this.query.params, placeholders)
    this.#logger?.logQuery(text, params)
    return { text, params: params.map(toParameter), asArrays: this.mode === 'arrays' }
  }

  #toResult (result: DriverResult): unknown {
    const { mode, mapper } = this
    const rows = result as unknown as unknown[][]
    // The mapper applies the columns' codecs, except to the output of a procedure.
    if (mapper !== undefined && mode !== 'call') return mapper(rows)
    parseRawValues(result, mode === 'arrays')
    if (mapper !== undefined) return mapper(rows)
    return mode === 'raw' ? result : [...result]
  }
}

export function createSessionConfig1 (relations: object, logger: Logger | undefined): SessionConfig {
  return {
    dialect: createDialect(),
    schema: relations,
    prepareQuery: (executor, query, mode: ResultMode, _name?, mapper?: RowsMapper) =>
      new TenantQuery(executor, logger, query, mode, mapper)
  }
}
