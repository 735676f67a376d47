import { setTimeout as sleep } from 'node:timers/promises'
import { APP_BACKENDS } from '../checks/connections.js'
import { BUDGET, HANG_MS } from '../limits.js'
import { USUAL_ABORT_PERCENT } from '../load/load.js'
import { transactionStep } from '../load/mix.js'
import { Visit } from '../load/visit.js'
import { prove, type Fault, type Stage } from './fault.js'

/**
 * The first outlasts the app's timeouts. The second outlasts the limit for a request, so that a wait with no timeout is
 * a hang.
 */
const STALLS_MS = [6000, HANG_MS + 2000]
/** The second lets the pause between attempts to reconnect grow to its longest. */
const OUTAGES_MS = [2500, 7300]
/** Clients retry, so a shorter outage may fail no request, and then leaves no evidence. */
const MIN_OUTAGE_MS = 2500

const failures = ({ tally }: Stage): number =>
  tally.results.total() - (tally.results.get('ok') ?? 0) - (tally.results.get('aborted') ?? 0)

export const killBackends: Fault = async ({ rig, random }) => {
  const states: string[] = []
  for (let volley = 0; volley < 5; volley++) {
    await sleep(100 + random.below(200))
    const backends = await rig.postgres.query<{ state: string; killed: boolean }>(
      `select state, pg_terminate_backend(pid) as killed from ${APP_BACKENDS}`
    )
    states.push(...backends.filter(({ killed }) => killed).map(({ state }) => state))
  }
  prove(states.length > 0, 'there was no backend to kill')
  return { evidence: `${states.length} killed, ${states.filter((state) => state !== 'idle').length} of them at work` }
}

function outage (take: (stage: Stage) => Promise<void>, server: 'postgres' | 'redis', how: string): Fault {
  return async (stage, round) => {
    const before = failures(stage)
    await take(stage)
    const stoppedAt = performance.now()
    await sleep(OUTAGES_MS[round] ?? MIN_OUTAGE_MS + stage.random.below(8000 - MIN_OUTAGE_MS))
    await stage.rig[server].start()
    prove(failures(stage) > before, 'no request noticed')
    return { evidence: `${how}, and down for ${Math.round(performance.now() - stoppedAt)} ms` }
  }
}

export const restartPostgres = outage(async ({ rig }) => await rig.postgres.stop(), 'postgres', 'shut down')
export const crashPostgres = outage(
  async ({ rig }) => await rig.postgres.crash(),
  'postgres',
  'ended with no checkpoint'
)
export const restartRedis = outage(async ({ rig }) => await rig.redis.stop('SIGKILL'), 'redis', 'killed')

function stall (way: 'toPostgres' | 'toRedis'): Fault {
  return async ({ rig, random }, round) => {
    const ms = STALLS_MS[round] ?? 500 + random.below(7500)
    const proxies = rig.nodes.map((node) => node[way])
    for (const proxy of proxies) proxy.stall()
    await sleep(ms)
    const held = proxies.map((proxy) => proxy.held())
    for (const proxy of proxies) proxy.resume()
    prove(!held.includes(0), 'a proxy had no traffic to hold')
    return { evidence: `${held.join(' and ')} packets held for up to ${ms} ms` }
  }
}

export const stallPostgres = stall('toPostgres')
export const stallRedis = stall('toRedis')

/** The usual load seldom has to wait for a connection. A short stall makes sure that all of this crowd asks at once. */
export const crowd: Fault = async ({ rig, fleet, tally, random }) => {
  const waiting = await Promise.all(rig.nodes.map(async ({ app, toPostgres }) => {
    const tenants = Array.from({ length: 3 * BUDGET }, () => random.pick(fleet))
    toPostgres.stall()
    const requests = tenants.map(
      async (tenant) => await new Visit(tally, app, tenant).perform([transactionStep(tenant, true)])
    )
    await sleep(700)
    const count = await app.call('waiting').finally(toPostgres.resume)
    await Promise.all(requests)
    return count
  }))
  prove(waiting.some((count) => count > 0), 'nothing had to wait for a connection')
  return { evidence: `${waiting.join(' and ')} statements waited for a connection` }
}

export const abortClients: Fault = async ({ rig, load }) => {
  const noticed = async (): Promise<number> => {
    const [a, b] = rig.nodes
    return (await a.app.call('read')).aborted + (await b.app.call('read')).aborted
  }
  const before = await noticed()
  load.abortPercent = 50
  await sleep(1500)
  load.abortPercent = USUAL_ABORT_PERCENT
  const count = await noticed() - before
  prove(count > 0, 'no client left before its answer')
  return { evidence: `the app saw ${count} clients leave before their answers` }
}
