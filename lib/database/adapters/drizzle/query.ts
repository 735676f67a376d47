import * as drizzle from 'drizzle-orm'
import { Column, DrizzleQueryError, fillPlaceholders, is, SQL, type Logger, type Query } from 'drizzle-orm'
import { PgPreparedQuery, type PreparedQueryConfig, type SelectedFieldsOrdered } from 'drizzle-orm/pg-core'
import { TenancyError } from '../../../shared/errors.js'
import type { Request } from '../../executor/queries.js'

type Rows = unknown[][]
type Decoder = { mapFromDriverValue (value: unknown): unknown }

/** Drizzle exports it to its drivers, and leaves it out of its types. */
const mapResultRow: (fields: SelectedFieldsOrdered, row: unknown[], joins: unknown) => unknown = Reflect.get(
  drizzle,
  'mapResultRow'
)

/**
 * What a Drizzle builder runs. Drizzle's own goes through its cache, whose keys ignore the tenant, at the cost of a
 * dozen promises.
 */
export class TenantQuery<T extends PreparedQueryConfig> extends PgPreparedQuery<T> {
  declare joinsNotNullableMap: unknown
  readonly #send: (request: Request) => Promise<unknown>
  readonly #logger: Logger | undefined
  readonly #fields: SelectedFieldsOrdered | undefined
  readonly #mapper: ((rows: Rows) => unknown) | undefined

  constructor (
    send: (request: Request) => Promise<unknown>,
    logger: Logger | undefined,
    query: Query,
    fields: SelectedFieldsOrdered | undefined,
    mapper: ((rows: Rows) => unknown) | undefined
  ) {
    super(query, undefined, undefined)
    this.#send = send
    this.#logger = logger
    this.#fields = fields
    this.#mapper = mapper
  }

  execute (placeholders: Record<string, unknown> = {}): Promise<T['execute']> {
    const fields = this.#fields
    return this.#run(
      placeholders,
      this.#mapper ?? (fields && ((rows) => objectsOf(rows, fields, this.joinsNotNullableMap)))
    )
  }

  all (placeholders: Record<string, unknown> = {}): Promise<T['all']> {
    return this.#run(placeholders, undefined)
  }

  isResponseInArrayMode (): boolean {
    return this.#fields !== undefined || this.#mapper !== undefined
  }

  #run (placeholders: Record<string, unknown>, map: ((rows: Rows) => unknown) | undefined): Promise<unknown> {
    const text = this.query.sql
    try {
      const params = fillPlaceholders(this.query.params, placeholders)
      this.#logger?.logQuery(text, params)
      return (this.#send({ text, params, asArrays: map !== undefined }) as Promise<Rows>).then(map, (cause: Error) => {
        // Drizzle's message, which Fastify would show to clients, quotes the SQL and its parameters.
        throw cause instanceof TenancyError
          ? cause
          : Object.assign(new DrizzleQueryError(text, params, cause), { message: 'A database query failed' })
      })
    } catch (error) {
      return Promise.reject(error)
    }
  }
}

/** Drizzle finds the decoder anew for every cell. Where nothing is nested, once for each column will do. */
function objectsOf (rows: Rows, fields: SelectedFieldsOrdered, joins: unknown): unknown[] {
  const decoders = fields.map(({ path, field }): Decoder | undefined =>
    path.length > 1
      ? undefined
      : is(field, Column)
        ? field
        : is(field, SQL)
          ? Reflect.get(field, 'decoder')
          : undefined
  )
  if (decoders.includes(undefined)) return rows.map((row) => mapResultRow(fields, row, joins))
  const keys = fields.map(({ path }) => path[0] as string)
  return rows.map((row) => {
    const object: Record<string, unknown> = {}
    for (let index = 0; index < keys.length; index++) {
      object[keys[index] as string] = row[index] === null ? null : decoders[index]?.mapFromDriverValue(row[index])
    }
    return object
  })
}
