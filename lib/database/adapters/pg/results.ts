// Gives the driver's results and errors the shape that node-postgres gives them.
import { DatabaseError } from 'pg-protocol'
import { PostgresError } from 'postgres'
import type { DriverResult } from '../../executor/queries.js'
import type { QueryResult, TypeParsers } from './types.js'

/** How one query wants its rows. */
export interface RowFormat {
  readonly types: TypeParsers
  readonly asArrays: boolean
}

/** For each field of an error in node-postgres, its name in postgres.js. */
const ERROR_FIELDS = Object.entries({
  severity: 'severity_local',
  code: 'code',
  detail: 'detail',
  hint: 'hint',
  position: 'position',
  internalPosition: 'internal_position',
  internalQuery: 'internal_query',
  where: 'where',
  schema: 'schema_name',
  table: 'table_name',
  column: 'column_name',
  dataType: 'data_type_name',
  constraint: 'constraint_name',
  file: 'file',
  line: 'line',
  routine: 'routine'
})

/** The driver reads a column's number as unsigned, but those of system columns are negative. */
const toSigned16 = (value: number): number => value << 16 >> 16

function toObject (columns: ReadonlyArray<{ readonly name: string }>, values: readonly unknown[]): object {
  const row: Record<string, unknown> = {}
  for (let index = 0; index < values.length; index++) {
    const name = columns[index]?.name as string
    const value = values[index]
    if (name !== '__proto__') row[name] = value
    else Object.defineProperty(row, name, { value, enumerable: true, writable: true, configurable: true })
  }
  return row
}

/**
 * `result` has each row as an array of text. The parsers run here and not in the driver. There, a parser that throws
 * would interrupt the batch, and the current tenant would be whichever tenant opened the connection.
 */
export function toQueryResult (result: DriverResult, { types, asArrays }: RowFormat): QueryResult<unknown> {
  const columns = result.columns ?? []
  const parsers = columns.map(({ type }) => types.getTypeParser(type, 'text'))
  const rows: unknown[] = []
  for (const values of result as unknown as unknown[][]) {
    for (let index = 0; index < values.length; index++) {
      if (values[index] !== null) values[index] = parsers[index]?.(values[index] as string)
    }
    rows.push(asArrays ? values : toObject(columns, values))
  }
  const command = result.command?.split(' ', 1)[0] ?? null
  return {
    command: command as string,
    rowCount: result.count,
    oid: command === 'INSERT' ? 0 : null,
    rows,
    fields: columns.map(({ name, table, number, type }) =>
      ({ name, tableID: table, columnID: toSigned16(number), dataTypeID: type, format: 'text' }))
  }
}

/** The result of a command that returns nothing, such as BEGIN. */
export function toCommandResult (command: string): QueryResult<unknown> {
  return { command, rowCount: null, oid: null, rows: [], fields: [] }
}

/** The class is node-postgres's own, so that an app's `instanceof pg.DatabaseError` holds. */
export function toPgError (error: unknown): unknown {
  if (!(error instanceof PostgresError)) return error
  const fields = ERROR_FIELDS.map(([name, driverName]) => [name, Reflect.get(error, driverName)])
  return Object.assign(new DatabaseError(error.message, 0, 'error'), Object.fromEntries(fields))
}
