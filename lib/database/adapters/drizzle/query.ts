import { DrizzleQueryError, fillPlaceholders, type Logger, type Query } from 'drizzle-orm'
import { PgPreparedQuery, type PreparedQueryConfig, type SelectedFieldsOrdered } from 'drizzle-orm/pg-core'
import { TenancyError } from '../../../shared/errors.js'
import type { Executor } from '../../executor/executor.js'
import { findDecoder, mapResultRow } from './drizzle-internals.js'

type Rows = unknown[][]
type RowsMapper = (rows: Rows) => unknown

/**
 * The object that a Drizzle query builder executes. It replaces Drizzle's own, which goes through a query cache whose
 * keys ignore the tenant, and which creates a dozen promises for each query.
 */
export class TenantQuery<T extends PreparedQueryConfig> extends PgPreparedQuery<T> {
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
    const fields = this.#fields
    const map = this.#mapper ?? (fields && ((rows: Rows) => toObjects(rows, fields, this.joinsNotNullableMap)))
    return this.#run(placeholders, map)
  }

  all (placeholders: Record<string, unknown> = {}): Promise<T['all']> {
    return this.#run(placeholders, undefined)
  }

  isResponseInArrayMode (): boolean {
    return this.#fields !== undefined || this.#mapper !== undefined
  }

  #run (placeholders: Record<string, unknown>, map: RowsMapper | undefined): Promise<unknown> {
    const text = this.query.sql
    try {
      const params = fillPlaceholders(this.query.params, placeholders)
      this.#logger?.logQuery(text, params)
      const rows = this.#executor.execute({ text, params, asArrays: map !== undefined }) as Promise<Rows>
      return rows.then(map, (cause: Error) => {
        if (cause instanceof TenancyError) throw cause
        // Drizzle's own message quotes the SQL and its parameters, and Fastify would send that to the client.
        throw Object.assign(new DrizzleQueryError(text, params, cause), { message: 'A database query failed' })
      })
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
