import { performance } from 'node:perf_hooks'
import type { HealthCheck } from '../../core/monitoring/health-probe.js'
import { hasCode } from '../../shared/errors.js'
import { isReadOnly, serverIsReadOnly } from '../../shared/postgres/read-only.js'
import { withDeadline } from '../../shared/time.js'
import { MAIN_DATABASE } from './connection.js'
import type { Server } from './server.js'

/** The check is a requester of its own, so it does not wait behind any tenant's queue. */
const READINESS = Symbol('readiness')
const REPLY_TIMEOUT_MS = 4000

/** Runs a real statement, because a pooler accepts connections even while its server is down. */
export function checkServerHealth (server: Server): HealthCheck {
  let mayBeBusy = true
  let sentAt = Infinity

  function onTimeout (): Error {
    // The idle connections are probably dead too, and later checks would otherwise time out on them one by one.
    server.pool.closeIdle()
    // This is the driver's code for a timeout, so the pool discards the connection.
    return Object.assign(new Error(`The server did not answer in ${REPLY_TIMEOUT_MS} ms`), { code: 'QUERY_TIMEOUT' })
  }

  const response = server.withClient(MAIN_DATABASE, async (sql, connection) => {
    sentAt = performance.now()
    return await withDeadline(isReadOnly(sql), REPLY_TIMEOUT_MS, onTimeout) && connection.mustBeWritable
  }, READINESS).then((refusesWrites) => {
    if (!refusesWrites) return
    // The next check then opens a new connection, which may lead to a new primary.
    server.pool.closeIdle()
    throw serverIsReadOnly()
  }).catch((error: unknown) => {
    mayBeBusy = hasCode(error, 'DATABASE_BUSY')
    throw error
  })
  // If the check spent over half of its time waiting for a connection, the server counts as busy and not as down.
  return { response, isBusy: (ms) => mayBeBusy && performance.now() - sentAt < ms / 2 }
}
