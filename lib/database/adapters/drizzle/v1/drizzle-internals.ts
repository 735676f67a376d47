// The parts of Drizzle 1 that are undocumented or that 0.45 lacks, and the check that they are still there. The package
// is compiled against 0.45, so their types are written out here.
//
// One more is used by view.ts, and is checked here too: a query builder sends its SQL through the `session` property of
// the object that made it.
import * as drizzle from 'drizzle-orm'
import { sql, type Query } from 'drizzle-orm'
import * as pgCore from 'drizzle-orm/pg-core'
import { integer, jsonb, PgDialect, pgTable } from 'drizzle-orm/pg-core'
import * as postgresJs from 'drizzle-orm/postgres-js'
import { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { RowsMapper } from '../row-stream.js'

/** Rows as arrays, as objects, as the driver returns them, or as objects that hold a procedure's output. */
export type ResultMode = 'arrays' | 'objects' | 'raw' | 'call'

type PreparedQueryClass = new (
  executor: undefined,
  query: Query,
  mapper: RowsMapper | undefined,
  mode: ResultMode
) => { readonly query: Query, readonly mapper: RowsMapper | undefined, readonly mode: ResultMode }

interface Codec { readonly normalizeArray: (value: unknown, dimensions: number) => unknown }

/** With Drizzle 0.45 installed, the class that extends this one must still load, though it is never used. */
export const PgAsyncPreparedQuery: PreparedQueryClass = Reflect.get(pgCore, 'PgAsyncPreparedQuery') ?? Object

/** The codecs ask the driver's client to mark JSON parameters. The pool's connections take JSON as text. */
const JSON_AS_TEXT = {
  typed: (value: unknown) => JSON.stringify(value),
  json: (value: unknown) => JSON.stringify(value)
}

/** A dialect with the type conversions of Drizzle's own driver for postgres.js. */
export function createDialect (): PgDialect {
  const codecs: { interval: Codec } = Reflect.get(postgresJs, 'postgresJsCodecs')(JSON_AS_TEXT)
  // Of the types that the codecs expect as text, the pool's connections parse only the array of intervals.
  const normalizeArray: Codec['normalizeArray'] = (value, dimensions) =>
    Array.isArray(value) ? value : codecs.interval.normalizeArray(value, dimensions)
  return new PgDialect({ codecs: { ...codecs, interval: { ...codecs.interval, normalizeArray } } } as never)
}

/** Builds queries that are never sent, and checks what they give to a session which has replaced the original one. */
export function isKnownDrizzle1 (): boolean {
  const table = pgTable('probe', { id: integer(), data: jsonb() })
  const relations = Reflect.get(drizzle, 'defineRelations')({ table })
  const original = new PostgresJsDatabase<{ table: typeof table }>(createDialect(), {} as never, relations)
  const calls: Array<InstanceType<PreparedQueryClass>> = []
  const prepareQuery = (query: Query, mode: ResultMode, _name: unknown, mapper?: RowsMapper): unknown =>
    calls.push(new PgAsyncPreparedQuery(undefined, query, mapper, mode))
  const session = { value: { prepareQuery } }
  const db: typeof original = Object.create(original, { session })
  const relational: typeof original.query.table = Object.create(original.query.table, { session })
  db.select().from(table).prepare('probe')
  relational.findMany().prepare('probe')
  db.insert(table).values({ data: [1] }).prepare('probe')
  db.execute(sql`select 1`)
  const seen = calls.map(({ query, mode, mapper }) => [mode, query.params, mapper?.([[1, null]])])
  const read = ['arrays', [], [{ id: 1, data: null }]]
  return JSON.stringify(seen) === JSON.stringify([read, read, ['raw', ['[1]'], null], ['raw', [], null]])
}
