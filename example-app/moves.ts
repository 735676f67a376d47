// A move outlasts its request, so its progress is kept here, in this process's memory.
import type { FastifyInstance } from 'fastify'
import { errors, type Tenant } from 'fastify-tenancy'
import type { MoveTarget } from 'fastify-tenancy/transfer'

export interface Move {
  state: 'running' | 'done' | 'failed'
  /** From 0 to 1. */
  progress: number
  text: string
}

const STEPS = new Map([
  ['checking', 'Checking'],
  ['creating', 'Creating the tables'],
  ['copying', 'Copying the rows'],
  ['catching-up', 'Copying recent changes'],
  ['verifying', 'Comparing the copy'],
  ['pausing', 'Pausing the workspace'],
  ['switching', 'Switching over'],
  ['cleaning', 'Cleaning up']
])

/** Each tenant's latest move, by the tenant's id. */
export const moves = new Map<string, Move>()

/** Returns false if the tenant is being moved already. */
export function startMove (app: FastifyInstance, tenant: Tenant, target: MoveTarget): boolean {
  if (moves.get(tenant.id)?.state === 'running') return false
  const move: Move = { state: 'running', progress: 0, text: 'Waiting to start' }
  moves.set(tenant.id, move)

  app.tenancy.transfer.move(tenant.id, target, {
    onProgress ({ step }) {
      // A move can return to an earlier step, but its bar should not shrink.
      move.progress = Math.max(move.progress, [...STEPS.keys()].indexOf(step) / STEPS.size)
      move.text = STEPS.get(step) ?? move.text
    }
  }).then(({ status, to, pauseMs }) => {
    move.state = 'done'
    move.text = status === 'moved'
      ? `Moved to ${to.isolation} isolation, with a pause of ${Math.round(pauseMs)} ms.`
      : `It has ${to.isolation} isolation already.`
  }, (err: unknown) => {
    app.log.warn({ err, tenantId: tenant.id }, 'a move did not succeed')
    move.state = 'failed'
    move.text = explain(err, tenant)
  })
  return true
}

function explain (error: unknown, tenant: Tenant): string {
  if (error instanceof errors.FST_TENANCY_TRANSFER_REFUSED) {
    return tenant.sharing === 'closed'
      ? `Not moved. ${error.message}.`
      : 'Not moved. An owner and its branches share their customers, so they must stay in the same tables.'
  }
  if (error instanceof errors.FST_TENANCY_DATABASE_BUSY || error instanceof errors.FST_TENANCY_CONFLICT) {
    return 'Not moved. The workspace, or the place that it would move to, is in use. Try again later.'
  }
  return "The move failed, and no data was lost. The server's log has the cause."
}
