// The types of `scope.pg`. They follow node-postgres's, but need neither that package nor its types.
import type { EventEmitter } from 'node:events'
import type { StreamOptions } from '../../executor/cursor.js'

/** Chooses how a column's text becomes a value, as `pg.types` does. */
export interface TypeParsers {
  getTypeParser (oid: number, format: 'text'): (text: string) => unknown
}

export interface QueryConfig {
  text: string
  values?: readonly unknown[]
  /** Accepted and ignored, because statements are prepared wherever that is safe. */
  name?: string
  types?: TypeParsers
}

export interface QueryArrayConfig extends QueryConfig {
  rowMode: 'array'
}

export interface QueryField {
  name: string
  tableID: number
  columnID: number
  dataTypeID: number
  format: 'text'
}

export interface QueryResult<Row = Record<string, unknown>> {
  rows: Row[]
  fields: QueryField[]
  /** The first word of the command, such as `INSERT`. */
  command: string
  rowCount: number | null
  oid: number | null
}

export type QueryCallback<Row> = (error: Error | null, result: QueryResult<Row>) => void

/** What a pool and its clients have in common. It emits no events. */
export interface Queryable extends EventEmitter {
  query<Row = unknown[]> (config: QueryArrayConfig, values?: readonly unknown[]): Promise<QueryResult<Row>>
  query<Row = Record<string, unknown>> (
    query: string | QueryConfig, values?: readonly unknown[]
  ): Promise<QueryResult<Row>>
  query<Row = Record<string, unknown>> (query: string | QueryConfig, callback: QueryCallback<Row>): void
  query<Row = Record<string, unknown>> (
    query: string | QueryConfig, values: readonly unknown[] | undefined, callback: QueryCallback<Row>
  ): void
  /** Yields the rows of one SELECT, a batch at a time. It holds a connection until the loop ends. */
  stream<Row = unknown[]> (
    config: QueryArrayConfig, values?: readonly unknown[], options?: StreamOptions
  ): AsyncGenerator<Row, void>
  stream<Row = Record<string, unknown>> (
    query: string | QueryConfig, values?: readonly unknown[], options?: StreamOptions
  ): AsyncGenerator<Row, void>
}

/** A `Cursor` of pg-cursor, or a `QueryStream` of pg-query-stream. */
export type CursorQuery = { read (count: number): unknown }

/** Belongs to the tenant that took it. It holds a connection only while a statement or a transaction runs. */
export interface TenantClient extends Omit<Queryable, 'query'> {
  query: Queryable['query'] & (<Cursor extends CursorQuery>(cursor: Cursor) => Cursor)
  /** Rolls back an open transaction. With `destroy`, statements that have not started yet fail. */
  release (destroy?: boolean | Error): void
  escapeIdentifier (name: string): string
  escapeLiteral (text: string): string
}

/** One tenant's database, in the shape of a node-postgres `Pool`. */
export interface TenantPool extends Queryable {
  connect (): Promise<TenantClient>
  connect (
    callback: (error: Error | undefined, client: TenantClient | undefined, release: TenantClient['release']) => void
  ): void
  /** Does nothing, since all tenants share the connections. `app.close()` closes them. */
  end (): Promise<void>
  end (callback: () => void): void
  /** Always empty. Kysely's types ask for it. */
  readonly options: object
  /** These three count the connections of all tenants and servers. */
  readonly totalCount: number
  readonly idleCount: number
  readonly waitingCount: number
}
