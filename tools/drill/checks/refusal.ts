// What is demanded of the app while one of its servers refuses writes.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Readiness } from 'fastify-tenancy'
import { prove, type Stage } from '../faults/fault.js'
import { jobStep, writeStep } from '../load/mix.js'
import { Visit } from '../load/visit.js'
import type { Failure } from './tally.js'

type Server = 'postgres' | 'redis'

const PAUSE_MS = 100

export const isCoded503 = ({ result, status }: Failure): boolean => status === 503 && result.startsWith('FST_TENANCY_')

function pickStates ({ store, servers, checks }: Readiness, server: Server): Record<string, string | undefined> {
  return server === 'postgres' ? { store, database: servers.default } : { cache: checks?.cache, queue: checks?.queue }
}

/**
 * For `ms`, has each process try a write, which must fail, and then asks for its readiness. Resolves to the evidence.
 */
export async function watchRefusal ({ rig, fleet, tally, random }: Stage, server: Server, ms: number): Promise<string> {
  const deadline = performance.now() + ms
  const tenant = random.pick(fleet.filter(({ moves }) => !moves))
  let answers = 0
  let notReady = 0
  await Promise.all(rig.nodes.map(async ({ app }) => {
    do {
      const step = server === 'postgres' ? writeStep(tenant, 'notes') : jobStep(tenant)
      prove(await new Visit(tally, app, tenant).perform([step]) !== 'ok', `${app.name} could still write`)
      const readiness = await app.call('readiness')
      answers++
      notReady += Number(!readiness.ready)
      for (const [part, state] of Object.entries(pickStates(readiness, server))) {
        prove(state !== undefined, `readiness says nothing of the ${part}`)
        if (state === 'up') tally.find('readiness', part, `${app.name} gave ${JSON.stringify(readiness)}`)
      }
      await sleep(PAUSE_MS)
    } while (performance.now() < deadline)
  }))
  return `${notReady} of ${answers} readiness checks said not ready`
}
