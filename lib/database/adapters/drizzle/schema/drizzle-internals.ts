// The undocumented parts of Drizzle that tenantTable uses, and those that only one version has.
import { sql } from 'drizzle-orm'
import * as pgCore from 'drizzle-orm/pg-core'
import { index, integer, pgTable, type IndexBuilder, type PgColumn } from 'drizzle-orm/pg-core'

export type Casing = 'snake_case' | 'camelCase'

interface IndexConfig {
  readonly columns: ReadonlyArray<{ readonly name?: string }>
  readonly where?: unknown
}

/** Column builders are mutable and a schema often shares one among its tables, so only a copy may be changed. */
export function cloneColumnBuilder<Builder extends object> (builder: Builder): Builder {
  const config = { ...Object(builder).config }
  return Object.assign(Object.create(Object.getPrototypeOf(builder)), builder, { config })
}

export function getIndexConfig (builder: IndexBuilder): IndexConfig | undefined {
  return Reflect.get(builder, 'config')
}

/** The column's type in SQL. For an array, Drizzle 1 gives the type of its elements and counts the dimensions apart. */
export function getSqlType (column: PgColumn): string {
  return column.getSQLType() + '[]'.repeat(Reflect.get(column, 'dimensions') ?? 0)
}

/** Drizzle 1 has a table function for each casing. */
export function getTableFunction (casing: Casing | undefined): typeof pgTable {
  return casing === undefined ? pgTable : Reflect.get(pgCore, casing === 'snake_case' ? 'snakeCase' : 'camelCase').table
}

export function hasKnownBuilders (): boolean {
  const builder = integer()
  const { original, copy, list } =
    pgTable('probe', { original: builder, copy: cloneColumnBuilder(builder).notNull(), list: integer().array() })
  return !original.notNull && copy.notNull && getSqlType(list) === 'integer[]' &&
    getIndexConfig(index().on(sql`1`))?.columns.length === 1
}
