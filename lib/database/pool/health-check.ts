import { performance } from 'node:perf_hooks'
import type { HealthCheck } from '../../core/monitoring/health-probe.js'
import { hasCode } from '../../shared/errors.js'
import { withDeadline } from '../../shared/time.js'
import type { Server } from './server.js'

/** It takes its turn as if it were one more tenant, so no tenant's queue stands before it. */
const READINESS = Symbol('readiness')
const SILENCE_MS = 4000

/** A real statement, since a pooler accepts connections while its server is gone. */
export function checkServerHealth (server: Server): HealthCheck {
  let isQueued = true
  let sentAt = Infinity

  function giveUp (): Error {
    // Connections go silent together, and the next questions would otherwise meet them one by one.
    server.budget.dropIdle(() => true)
    // With the driver's code for it, the connection is not used again.
    return Object.assign(new Error(`The server did not answer in ${SILENCE_MS} ms`), { code: 'QUERY_TIMEOUT' })
  }

  const answer = server.use({ database: null }, async (sql) => {
    sentAt = performance.now()
    await withDeadline(sql`select 1`, SILENCE_MS, giveUp)
  }, READINESS).catch((error: unknown) => {
    isQueued = hasCode(error, 'DATABASE_BUSY')
    throw error
  })
  // One that got its connection at the last moment has had no fair chance.
  return { response: answer, isBusy: (ms) => isQueued && performance.now() - sentAt < ms / 2 }
}
