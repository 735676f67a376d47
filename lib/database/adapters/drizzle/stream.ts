// streamRows, which is loaded along with the app's schema. The reading itself is in row-stream.ts, and is reached
// through the prepared query, so that this file needs neither the database plugin nor Fastify.
import { TenancyError } from '../../../shared/errors.js'
import type { StreamOptions } from '../../executor/cursor.js'

/** A global symbol, since a schema that spans several packages may load this module more than once. */
export const STREAM: unique symbol = Symbol.for('fastify-tenancy.stream')

/** A prepared query of `scope.db`. */
export interface Streamable {
  [STREAM] (options: StreamOptions | undefined): AsyncGenerator<unknown, void>
}

/**
 * Reads the rows of a `select` or a `findMany` a batch at a time, in place of awaiting it. Outside a transaction, the
 * stream holds a connection until the loop ends.
 */
export function streamRows<Rows extends readonly unknown[]> (
  query: PromiseLike<Rows> & { prepare (name: string): unknown },
  options?: StreamOptions
): AsyncGenerator<Rows[number], void> {
  // A builder that no database has made, as from `new QueryBuilder()`, has no session and cannot be prepared.
  const isBuilder = typeof query?.prepare === 'function' && Reflect.get(query, 'session') !== undefined
  const prepared = (isBuilder ? query.prepare('stream') : {}) as Partial<Streamable>
  const rows = prepared[STREAM]?.(options)
  if (rows !== undefined) return rows
  throw new TenancyError(
    'INVALID',
    "streamRows needs a select or a findMany of the database plugin's db that has not been awaited or prepared, " +
      'as in streamRows(db.select().from(notes)). For raw SQL, use pg.stream()'
  )
}
