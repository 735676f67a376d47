// The parts of Drizzle 0.45 that are undocumented or that 1.x lacks, and the check that they are still there.
//
// Two more are used by the classes that extend Drizzle's, and are checked here too: a query builder sends its SQL
// through the `session` property of the object that made it (view.ts), and it sets `joinsNotNullableMap` on its
// prepared query (query.ts).
import * as drizzle from 'drizzle-orm'
import { Column, is, SQL, sql, type RelationalSchemaConfig, type TablesRelationalConfig } from 'drizzle-orm'
import * as pgCore from 'drizzle-orm/pg-core'
import { integer, PgDialect, pgTable, type SelectedFieldsOrdered } from 'drizzle-orm/pg-core'
import { PostgresJsDatabase } from 'drizzle-orm/postgres-js'

interface Decoder { mapFromDriverValue (value: unknown): unknown }

/** With Drizzle 1 installed, the class that extends this one must still load, though it is never used. */
export const PgPreparedQuery: typeof pgCore.PgPreparedQuery = Reflect.get(pgCore, 'PgPreparedQuery') ?? Object

/** Turns a row's array of values into the object that a select returns. Drizzle exports it, but not its type. */
export const mapResultRow: (fields: SelectedFieldsOrdered, row: unknown[], joinsNotNullableMap: unknown) => unknown =
  Reflect.get(drizzle, 'mapResultRow')

/** The decoder of a selected column or SQL expression. Other fields, such as subqueries, give `undefined`. */
export function findDecoder (field: unknown): Decoder | undefined {
  if (is(field, Column)) return field
  return is(field, SQL) ? Reflect.get(field, 'decoder') : undefined
}

export function toRelationalSchema (
  fullSchema: Record<string, unknown>
): RelationalSchemaConfig<TablesRelationalConfig> {
  const extract = Reflect.get(drizzle, 'extractTablesRelationalConfig')
  const { tables, tableNamesMap } = extract(fullSchema, Reflect.get(drizzle, 'createTableRelationsHelpers'))
  return { fullSchema, schema: tables, tableNamesMap }
}

/** Builds queries that are never sent, and checks that they use a session which has replaced the original one. */
function usesReplacedSession (): boolean {
  const table = pgTable('probe', { id: integer() })
  const schema = toRelationalSchema({ table }) as never
  const original = new PostgresJsDatabase<{ table: typeof table }>(new PgDialect(), {} as never, schema)
  const prepared = { setToken: () => prepared }
  const session = { value: { prepareQuery: () => prepared } }
  const db: typeof original = Object.create(original, { session })
  const relational: typeof original.query.table = Object.create(original.query.table, { session })
  const results: unknown[] = [db.select().from(table).prepare('probe'), relational.findMany().prepare('probe')]
  return results.every((result) => result === prepared) && 'joinsNotNullableMap' in prepared
}

export function isKnownDrizzle0 (): boolean {
  const canDecode = typeof mapResultRow === 'function' && findDecoder(sql`1`)?.mapFromDriverValue !== undefined
  return 'PgPreparedQuery' in pgCore && canDecode && usesReplacedSession()
}
