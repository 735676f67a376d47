import { setTimeout as sleep } from 'node:timers/promises'
import { NEWS_MS, RECOVERY_MS } from '../limits.js'
import type { Tenant } from '../load/tenant.js'
import { Visit } from '../load/visit.js'
import type { AppProcess } from '../rig/app-process.js'
import { modeOf, pickTenant, prove, shuffledNodes, type Fault, type Stage } from './fault.js'

async function swapSlugs (app: AppProcess, one: Tenant, other: Tenant): Promise<void> {
  one.unsettle()
  other.unsettle()
  for (const [tenant, slug] of [[one, `moving-${one.id}`], [other, one.slug], [one, other.slug]] as const) {
    await app.call('rename', tenant.id, slug)
    tenant.slug = slug
  }
}

export const rename: Fault = async (stage, round) => {
  const touched = [pickTenant(stage, modeOf(round)), pickTenant(stage, modeOf(round + 1))] as const
  await swapSlugs(shuffledNodes(stage)[0].app, ...touched)
  for (const tenant of touched) tenant.settle()
  return { evidence: `tenants ${touched[0].id} and ${touched[1].id} swapped slugs`, touched }
}

/** The process that is cut off misses the news, and must not trust its cache afterwards. */
export const renameUnheard: Fault = async (stage, round) => {
  const [renamer, deaf] = shuffledNodes(stage)
  const touched = [pickTenant(stage, modeOf(round)), pickTenant(stage, modeOf(round + 2))] as const
  deaf.toPostgres.cut()
  try {
    await swapSlugs(renamer.app, ...touched)
    const result = await new Visit(stage.tally, deaf.app, touched[0]).perform([])
    prove(result !== 'ok', `${deaf.app.name} heard of the rename`)
    return {
      evidence:
        `tenants ${touched[0].id} and ${touched[1].id} swapped slugs while ${deaf.app.name} was cut off ` +
        `and gave ${result}`,
      touched
    }
  } finally {
    deaf.toPostgres.resume()
    for (const tenant of touched) tenant.settle(RECOVERY_MS)
  }
}

/** Resolves once both processes have refused the tenant. */
export async function close (stage: Stage, tenant: Tenant, how: 'suspend' | 'delete'): Promise<void> {
  tenant.unsettle()
  await shuffledNodes(stage)[0].app.call('change', tenant.id, how)
  await sleep(NEWS_MS)
  for (const { app } of stage.rig.nodes) {
    const result = await new Visit(stage.tally, app, tenant).perform([])
    prove(
      result === (how === 'delete' ? 'FST_TENANCY_NOT_FOUND' : 'FST_TENANCY_SUSPENDED'),
      `a second later ${app.name} gave ${result}`
    )
  }
}

function closure (how: 'suspend' | 'delete', undo: 'activate' | 'restore'): Fault {
  return async (stage, round) => {
    const tenant = pickTenant(stage, modeOf(round))
    await close(stage, tenant, how)
    await shuffledNodes(stage)[0].app.call('change', tenant.id, undo)
    tenant.settle()
    return { evidence: `both processes refused ${tenant.mode} tenant ${tenant.id} until ${undo}()`, touched: [tenant] }
  }
}

export const suspend = closure('suspend', 'activate')
export const deleteTenant = closure('delete', 'restore')
