import { setTimeout as sleep } from 'node:timers/promises'
import { awaitService } from '../checks/recovery.js'
import { NEWS_MS, RECOVERY_MS } from '../limits.js'
import { deploy } from './deploy.js'
import { demoteRedis, promotePostgres } from './failovers.js'
import type { Fault, Stage } from './fault.js'
import { killInCreation, killInMigration, killInPurge } from './kills.js'
import { freezeMover, killInMove, killMoverBackends, move } from './moves.js'
import { noisyTenants } from './noise.js'
import {
  abortClients,
  crashPostgres,
  crowd,
  killBackends,
  restartPostgres,
  restartRedis,
  stallPostgres,
  stallRedis
} from './servers.js'
import { deleteTenant, rename, renameUnheard, suspend } from './tenants.js'

/** One round, in order. */
export const FAULTS: Readonly<Record<string, Fault>> = {
  crowd,
  'noisy-tenants': noisyTenants,
  move,
  'kill-backends': killBackends,
  'kill-in-creation': killInCreation,
  'demote-redis': demoteRedis,
  'restart-redis': restartRedis,
  rename,
  'restart-postgres': restartPostgres,
  'abort-clients': abortClients,
  deploy,
  'kill-in-migration': killInMigration,
  'kill-in-move': killInMove,
  suspend,
  'stall-postgres': stallPostgres,
  'stall-redis': stallRedis,
  delete: deleteTenant,
  'promote-postgres': promotePostgres,
  'kill-mover-backends': killMoverBackends,
  'crash-postgres': crashPostgres,
  'freeze-mover': freezeMover,
  'kill-in-purge': killInPurge,
  'rename-unheard': renameUnheard
}

export interface Episode {
  readonly fault: string
  readonly evidence: string
  readonly failures: number
  readonly recoveryMs: number
}

/**
 * Service is back once the probes have passed, and the last request to fail among those sent after the fault has been
 * answered.
 */
export async function inflict (stage: Stage, fault: string, round: number): Promise<Episode> {
  const { tally } = stage
  const startedAt = performance.now()
  const landing = await (FAULTS[fault] as Fault)(stage, round).catch((cause: Error) => {
    throw new Error(`${fault}: ${cause.message}`, { cause })
  })
  const { evidence, touched, mayFail = () => true, cleanUp } = landing
  const endedAt = performance.now()
  let last = await awaitService(stage, touched)
  let backAt = performance.now()
  await sleep(NEWS_MS)
  const failures = tally.takeFailures()
  const latest = failures.findLast(({ sentAt }) => sentAt > endedAt)
  if (latest !== undefined && latest.at > backAt) [backAt, last] = [latest.at, latest.result]
  const recoveryMs = Math.round(backAt - endedAt)
  if (recoveryMs > RECOVERY_MS) tally.find('recovery', fault, `${recoveryMs} ms, held up by ${last}`)
  for (const { process, result, status } of failures.filter((each) => each.sentAt > startedAt && !mayFail(each))) {
    tally.find('failure', `${fault}, ${result}`, `${process} gave ${status ?? 'no answer'}`)
  }
  await cleanUp?.()
  return { fault, evidence, failures: failures.length, recoveryMs }
}

/** With no fault to blame, no request may fail. */
export async function rest ({ tally }: Stage, until: Promise<unknown>): Promise<void> {
  const since = performance.now()
  await until
  for (const { sentAt, result } of tally.takeFailures()) {
    if (sentAt > since) tally.find('recovery', 'with no fault', `a request failed with ${result}`)
  }
}
