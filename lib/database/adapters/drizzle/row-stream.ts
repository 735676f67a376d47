// Reads a prepared query's rows through a cursor, for streamRows.
import { TenancyError } from '../../../shared/errors.js'
import { readRows, type StreamOptions } from '../../executor/cursor.js'
import type { Executor } from '../../executor/executor.js'
import type { QueryRequest } from '../../executor/queries.js'

/** Drizzle's function from rows of values to a query's result. */
export type RowsMapper = (rows: unknown[][]) => unknown

/** Opens the cursor at once, so that the stream keeps the tenant and the contexts that are current now. */
export function openRowStream (
  executor: Executor,
  request: QueryRequest,
  map: RowsMapper | undefined,
  toError: (cause: unknown) => Error,
  options: StreamOptions | undefined
): AsyncGenerator<unknown, void> {
  const cursor = executor.openCursor(request)
  if (map === undefined || !Array.isArray(map([]))) {
    throw new TenancyError('INVALID', 'streamRows needs a query that gives a list. Use findMany, or await this one')
  }
  const fail = (cause: unknown): never => { throw toError(cause) }
  return readRows({
    async read (count) {
      const rows = await cursor.read(count).catch(fail)
      return rows && { rows: map(rows as unknown as unknown[][]) as unknown[] }
    },
    close: async () => await cursor.close().catch(fail)
  }, options)
}
