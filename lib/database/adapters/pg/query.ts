// Reads the arguments of `query` and `stream`, and runs one query through an executor.
import { input, isObject } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import type { AppContext } from '../../executor/abandonment.js'
import type { RowCursor, RowSource } from '../../executor/cursor.js'
import type { Executor, ExecutorFactory } from '../../executor/executor.js'
import type { DriverResult, QueryRequest } from '../../executor/queries.js'
import type { ConnectionStats } from '../../types.js'
import { toParameter } from './parameters.js'
import { toPgError, toQueryResult, type RowFormat } from './results.js'
import type { QueryResult, TypeParsers } from './types.js'

/** What all of an app's pools and clients have in common. */
export interface PgContext extends AppContext {
  readonly createExecutor: ExecutorFactory
  readonly types: TypeParsers
  /** Set for a query layer that rolls back each of its transactions after a time limit of its own. */
  readonly endsOwnTransactions?: boolean
  getStats (): Record<string, ConnectionStats>
}

export interface PgQuery {
  readonly request: QueryRequest
  readonly format: RowFormat
}

/** A text of several statements has a result for each. */
export type Results = QueryResult<unknown> | Array<QueryResult<unknown>>

export type PgRowSource = RowSource<QueryResult<unknown>>

type Callback = (error: unknown, result?: unknown) => void

/** Ignoring these would change what a query does. */
const UNSUPPORTED_OPTIONS = Object.entries({
  binary: 'Remove it, since results arrive as text',
  query_timeout: 'Use the statementTimeout option, or SET LOCAL statement_timeout in a transaction'
})

/** Converts the values at once, so that the caller may change them afterwards. */
export function parseQuery (query: unknown, values: unknown, defaultTypes: TypeParsers): PgQuery {
  const config = typeof query === 'string' ? { text: query } : query
  if (!isObject(config) || typeof config.text !== 'string') {
    throw input.error('A query', 'SQL text, or an object with a text', query)
  }
  if (typeof config.submit === 'function') {
    throw new TenancyError('UNSUPPORTED', 'A cursor needs a client. Use connect(), or stream()')
  }
  for (const [key, cure] of config === query ? UNSUPPORTED_OPTIONS : []) {
    if (config[key]) throw new TenancyError('UNSUPPORTED', `A query cannot have the option ${key}. ${cure}`)
  }
  const params = [...input.array('The values of a query', values ?? config.values ?? [])].map(toParameter)
  const types = config.types as TypeParsers | null | undefined ?? defaultTypes
  input.function("getTypeParser of a query's types", types.getTypeParser)
  return {
    request: { text: config.text, params, asArrays: true, isVerbatim: true },
    format: { types, asArrays: config.rowMode === 'array' }
  }
}

export async function runQuery (executor: Pick<Executor, 'execute'>, { request, format }: PgQuery): Promise<Results> {
  let result: DriverResult | DriverResult[]
  try {
    result = await executor.execute(request) as DriverResult | DriverResult[]
  } catch (error) {
    throw toPgError(error)
  }
  return 'command' in result ? toQueryResult(result, format) : result.map((each) => toQueryResult(each, format))
}

/** Returns the promise if there is no callback. An error that the callback throws is uncaught, as in node-postgres. */
export function toPromiseOrCallback<T> (promise: Promise<T>, callback: unknown): Promise<T> | undefined {
  if (typeof callback !== 'function') return promise
  promise.then(
    (result) => process.nextTick(callback as Callback, null, result),
    (error: unknown) => process.nextTick(callback as Callback, error)
  )
}

/** Accepts each form of `query(…)`: with or without values, and with a callback in any of its places. */
export function handleQuery (
  [query, values, callback]: readonly unknown[],
  run: (query: unknown, values: unknown) => Promise<Results>
): Promise<Results> | undefined {
  if (typeof values === 'function') return toPromiseOrCallback(run(query, undefined), values)
  return toPromiseOrCallback(run(query, values), callback ?? (isObject(query) ? query.callback : undefined))
}

/** Calls `open` at once, so that the stream keeps the current tenant. If that fails, so does each read. */
export function toRowSource (
  open: () => Promise<{ cursor: Pick<RowCursor, 'read' | 'close'>, format: RowFormat }>
): PgRowSource {
  const opening = open()
  const opened = opening.catch(() => undefined)
  const fail = (error: unknown): never => { throw toPgError(error) }
  return {
    async read (count) {
      const { cursor, format } = await opening
      const rows = await cursor.read(count).catch(fail)
      return rows && toQueryResult(rows, format)
    },
    close: async () => await (await opened)?.cursor.close().catch(fail)
  }
}
