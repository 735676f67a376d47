// pg-cursor speaks Postgres's protocol on its client's socket, which a tenant's client does not have. So its `read` and
// `close` are replaced. That takes three undocumented properties: `_conf` of a Cursor, its `state`, and `cursor` of a
// QueryStream, which reads through those two methods. They are checked on each use, since neither package is a peer.
import { isObject } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import { toPromiseOrCallback, type PgRowSource } from './query.js'
import type { QueryResult } from './types.js'

export const isSubmittable = (query: unknown): query is Record<string, unknown> =>
  isObject(query) && typeof query.submit === 'function'

/** Makes a Cursor or a QueryStream read from the source that `open` returns for its query. */
export function redirectCursor (submittable: Record<string, unknown>, open: (config: object) => PgRowSource): void {
  const cursor = isObject(submittable.cursor) ? submittable.cursor : submittable
  const { text, values, _conf: config, state } = cursor
  if (typeof cursor.read !== 'function' || !isObject(config) || state !== 'initialized') {
    throw new TenancyError(
      'UNSUPPORTED',
      'This kind of query needs a connection of its own. Pass SQL text, or a new object of pg-cursor 2 or ' +
        'pg-query-stream 4'
    )
  }
  const source = open({ text, values, rowMode: config.rowMode, types: config.types })
  Object.assign(cursor, {
    read (count: number, callback?: (error: unknown, rows?: unknown[], result?: unknown) => void) {
      const result = source.read(count)
      if (callback === undefined) return result.then((batch) => batch?.rows ?? [])
      toPromiseOrCallback(result, (error: unknown, batch?: QueryResult<unknown>) =>
        error === null ? callback(null, batch?.rows ?? [], batch) : callback(error))
    },
    close: (callback?: unknown) => toPromiseOrCallback(source.close(), callback)
  })
}
