import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { printable } from '../../shared/text.js'
import { DEADLOCK, LOCK_NOT_AVAILABLE } from '../sql/error-codes.js'
import { busy, hasSqlState } from './errors.js'
import type { Session } from './session.js'

/** Every tenant's statements queue behind a request for a table's lock, so each request is this brief. */
const ATTEMPT_MS = 50
/** Waiting for the first lock holds up no query. It makes autovacuum give way, which takes a second by default. */
const VACUUM_MS = 3000
const MAX_PAUSE_MS = 500
const DEFAULT_LIMIT_MS = 60_000

/** Runs DDL on a table that is in use, in a transaction of its own. It tries again until the table is free. */
export async function alterBusyTable (
  session: Session,
  table: string,
  work: () => Promise<unknown>,
  limitMs: number = DEFAULT_LIMIT_MS
): Promise<void> {
  const deadline = performance.now() + limitMs
  for (let pause = ATTEMPT_MS; ; pause = Math.min(2 * pause, MAX_PAUSE_MS)) {
    try {
      return await session.transaction('read committed', async () => {
        await session.query(`set local lock_timeout = ${VACUUM_MS}; lock table ${table} in share update exclusive mode;
          set local lock_timeout = ${ATTEMPT_MS}`)
        await work()
      })
    } catch (error) {
      if (!hasSqlState(error, LOCK_NOT_AVAILABLE, DEADLOCK)) throw error
      await session.rollback()
      if (performance.now() > deadline) {
        throw busy(`A long transaction is using the table ${printable(table)}. Try again when it has ended`, error)
      }
    }
    await sleep(pause)
  }
}
