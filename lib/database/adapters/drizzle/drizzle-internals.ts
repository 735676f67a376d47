// The undocumented parts of Drizzle that this package reads, and the check at boot that they are still there.
//
// Two more are used by the classes that extend Drizzle's, and are checked here too: a query builder sends its SQL
// through the `session` property of the object that made it (view.ts), and it sets `joinsNotNullableMap` on its
// prepared query (query.ts).
import * as drizzle from 'drizzle-orm'
import { Column, createTableRelationsHelpers, extractTablesRelationalConfig, is, SQL, sql } from 'drizzle-orm'
import {
  index,
  integer,
  PgDatabase,
  PgDialect,
  pgTable,
  type IndexBuilder,
  type SelectedFieldsOrdered
} from 'drizzle-orm/pg-core'
import { TenancyError } from '../../../shared/errors.js'

interface Decoder { mapFromDriverValue (value: unknown): unknown }

interface IndexConfig {
  readonly columns: ReadonlyArray<{ readonly name?: string }>
  readonly where?: unknown
}

/** Turns a row's array of values into the object that a select returns. Drizzle exports it, but not its type. */
export const mapResultRow: (fields: SelectedFieldsOrdered, row: unknown[], joinsNotNullableMap: unknown) => unknown =
  Reflect.get(drizzle, 'mapResultRow')

/** The decoder of a selected column or SQL expression. Other fields, such as subqueries, give `undefined`. */
export function findDecoder (field: unknown): Decoder | undefined {
  if (is(field, Column)) return field
  return is(field, SQL) ? Reflect.get(field, 'decoder') : undefined
}

/** Column builders are mutable and a schema often shares one among its tables, so only a copy may be changed. */
export function cloneColumnBuilder<Builder extends object> (builder: Builder): Builder {
  const config = { ...Object(builder).config }
  return Object.assign(Object.create(Object.getPrototypeOf(builder)), builder, { config })
}

export function getIndexConfig (builder: IndexBuilder): IndexConfig | undefined {
  return Reflect.get(builder, 'config')
}

/** Builds queries that are never sent, and checks that they use a session which has replaced the original one. */
function usesReplacedSession (): boolean {
  const table = pgTable('probe', { id: integer() })
  const { tables, tableNamesMap } = extractTablesRelationalConfig({ table }, createTableRelationsHelpers)
  const schema = { fullSchema: { table }, schema: tables, tableNamesMap }
  const original = new PgDatabase<never, { table: typeof table }>(new PgDialect(), {} as never, schema as never)
  const prepared = { setToken: () => prepared }
  const session = { value: { prepareQuery: () => prepared } }
  const db: typeof original = Object.create(original, { session })
  const relational: typeof original.query.table = Object.create(original.query.table, { session })
  const results: unknown[] = [db.select().from(table).prepare('probe'), relational.findMany().prepare('probe')]
  return results.every((result) => result === prepared) && 'joinsNotNullableMap' in prepared
}

function hasKnownBuilders (): boolean {
  const builder = integer()
  const { original, copy } = pgTable('probe', { original: builder, copy: cloneColumnBuilder(builder).notNull() })
  return !original.notNull && copy.notNull && getIndexConfig(index().on(sql`1`))?.columns.length === 1
}

/** Runs at boot, so that a Drizzle with other internals stops the app and does not fail its queries. */
export function assertKnownDrizzle (): void {
  let cause: unknown
  try {
    const canDecode = typeof mapResultRow === 'function' && findDecoder(sql`1`)?.mapFromDriverValue !== undefined
    if (canDecode && usesReplacedSession() && hasKnownBuilders()) return
  } catch (error) {
    cause = error
  }
  throw new TenancyError(
    'UNSUPPORTED',
    'This version of drizzle-orm works in a way that this release does not know. Use drizzle-orm 0.45, or upgrade ' +
      'fastify-tenancy',
    { cause }
  )
}
