// Runs the queries of Drizzle 0.45.
import { fillPlaceholders, type Logger, type Query } from 'drizzle-orm'
import { PgDialect, type PreparedQueryConfig, type SelectedFieldsOrdered } from 'drizzle-orm/pg-core'
import type { StreamOptions } from '../../../executor/cursor.js'
import type { Executor } from '../../../executor/executor.js'
import { toQueryError } from '../errors.js'
import { openRowStream, type RowsMapper } from '../row-stream.js'
import type { Casing } from '../schema/drizzle-internals.js'
import type { SessionConfig } from '../session-config.js'
import { STREAM, type Streamable } from '../stream.js'
import { findDecoder, mapResultRow, PgPreparedQuery, toRelationalSchema } from './drizzle-internals.js'

type Rows = unknown[][]

/**
 * The object that a Drizzle query builder executes. It replaces Drizzle's own, which goes through a query cache whose
 * keys ignore the tenant, and which creates a dozen promises for each query.
 */
class TenantQuery<T extends PreparedQueryConfig> extends PgPreparedQuery<T> implements Streamable {
  declare joinsNotNullableMap: unknown
  readonly #executor: Executor
  readonly #logger: Logger | undefined
  readonly #fields: SelectedFieldsOrdered | undefined
  readonly #mapper: RowsMapper | undefined

  constructor (
    executor: Executor,
    logger: Logger | undefined,
    query: Query,
    fields: SelectedFieldsOrdered | undefined,
    mapper: RowsMapper | undefined
  ) {
    super(query, undefined, undefined)
    this.#executor = executor
    this.#logger = logger
    this.#fields = fields
    this.#mapper = mapper
  }

  execute (placeholders: Record<string, unknown> = {}): Promise<T['execute']> {
    return this.#run(placeholders, this.#findMapper())
  }

  all (placeholders: Record<string, unknown> = {}): Promise<T['all']> {
    return this.#run(placeholders, undefined)
  }

  isResponseInArrayMode (): boolean {
    return this.#fields !== undefined || this.#mapper !== undefined
  }

  [STREAM] (options: StreamOptions | undefined): AsyncGenerator<unknown, void> {
    const text = this.query.sql
    const params = fillPlaceholders(this.query.params, {})
    this.#logger?.logQuery(text, params)
    const toError = (cause: unknown): Error => toQueryError(cause, text, params)
    return openRowStream(this.#executor, { text, params, asArrays: true }, this.#findMapper(), toError, options)
  }

  #findMapper (): RowsMapper | undefined {
    const fields = this.#fields
    return this.#mapper ?? (fields && ((rows: Rows) => toObjects(rows, fields, this.joinsNotNullableMap)))
  }

  #run (placeholders: Record<string, unknown>, map: RowsMapper | undefined): Promise<unknown> {
    const text = this.query.sql
    try {
      const params = fillPlaceholders(this.query.params, placeholders)
      this.#logger?.logQuery(text, params)
      const rows = this.#executor.execute({ text, params, asArrays: map !== undefined }) as Promise<Rows>
      return rows.then(map, (cause: unknown) => { throw toQueryError(cause, text, params) })
    } catch (error) {
      return Promise.reject(error)
    }
  }
}

/** Drizzle looks up a decoder for every value. If the result has no nested objects, one lookup per column is enough. */
function toObjects (rows: Rows, fields: SelectedFieldsOrdered, joinsNotNullableMap: unknown): unknown[] {
  const decoders = fields.map(({ path, field }) => path.length > 1 ? undefined : findDecoder(field))
  if (decoders.includes(undefined)) return rows.map((row) => mapResultRow(fields, row, joinsNotNullableMap))
  const keys = fields.map(({ path }) => path[0] as string)
  return rows.map((row) => {
    const object: Record<string, unknown> = {}
    for (let index = 0; index < keys.length; index++) {
      object[keys[index] as string] = row[index] === null ? null : decoders[index]?.mapFromDriverValue(row[index])
    }
    return object
  })
}

export function createSessionConfig0 (
  tables: Record<string, unknown> | undefined,
  logger: Logger | undefined,
  casing: Casing | undefined
): SessionConfig {
  return {
    dialect: new PgDialect({ casing }),
    schema: tables && toRelationalSchema(tables),
    prepareQuery: (executor, query, fields?: SelectedFieldsOrdered, _name?, _asArrays?, mapper?: RowsMapper) =>
      new TenantQuery(executor, logger, query, fields, mapper)
  }
}
