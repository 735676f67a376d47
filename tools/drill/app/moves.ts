// Moves a tenant, and can stop the whole process at a chosen moment of the move, for the drill to act on.
import type { FastifyInstance } from 'fastify'
import type { MoveResult } from 'fastify-tenancy/transfer'
import type { Moment, MoveStep, Place, Progress } from '../protocol.js'

export interface MoveReport extends Pick<MoveResult, 'status' | 'pauseMs'> {
  /** How long each step took, the first time that the move was in it. */
  readonly stepsMs: Partial<Record<MoveStep, number>>
}

/** The process stops itself, since a signal from the drill would come too late for the short steps. */
function freeze (): void {
  process.send?.('held' satisfies Progress)
  process.kill(process.pid, 'SIGSTOP')
}

/** If the step is over before the moment has come, the process stops at the end of the step. */
export async function move ({ tenancy }: FastifyInstance, id: string, to: Place, at?: Moment): Promise<MoveReport> {
  const stepsMs: MoveReport['stepsMs'] = {}
  let current: { step: MoveStep, beganAt: number } | undefined
  let timer: NodeJS.Timeout | undefined
  let hasFrozen = false

  function freezeOnce (): void {
    if (hasFrozen) return
    hasFrozen = true
    freeze()
  }

  function endStep (): void {
    if (current !== undefined) stepsMs[current.step] ??= Math.ceil(performance.now() - current.beganAt)
    if (timer !== undefined) freezeOnce()
  }

  function onProgress ({ step }: { step: string }): void {
    if (step === current?.step) return
    endStep()
    current = { step: step as MoveStep, beganAt: performance.now() }
    if (step !== at?.step) return
    if (at.afterMs === 0) freezeOnce()
    else timer ??= setTimeout(freezeOnce, at.afterMs)
  }

  const { status, pauseMs } = await tenancy.transfer.move(id, to, { onProgress }).finally(endStep)
  return { status, pauseMs, stepsMs }
}
