import { setTimeout as sleep } from 'node:timers/promises'
import { rowsOf } from '../checks/audit.js'
import { RECOVERY_MS } from '../limits.js'
import { createTenant } from '../load/fleet.js'
import { jobStep, transactionStep } from '../load/mix.js'
import { Tenant } from '../load/tenant.js'
import { Visit } from '../load/visit.js'
import { MODES, NOISE } from '../protocol.js'
import { waitFor } from '../wait.js'
import { modeOf, pickTenant, prove, type Fault, type Stage } from './fault.js'

/** How long the noisy tenants get to take every connection that they can. */
const BUILD_UP_MS = 1500

/** In each process, a tenant of each mode runs a transaction and adds a job, which must not wait for the backlog. */
async function checkQuietTenants (stage: Stage): Promise<void> {
  const { rig, tally } = stage
  await Promise.all(rig.nodes.flatMap(({ app }) => MODES.map(async (mode) => {
    const tenant = pickTenant(stage, mode)
    const job = jobStep(tenant)
    const result = await new Visit(tally, app, tenant).perform([transactionStep(tenant, true), job])
    if (result !== 'ok') return tally.find('noise', 'request', `${app.name} gave ${mode} tenant ${tenant.id} ${result}`)
    const where = `key = ${job.operation.entry.key}`
    if (await waitFor(async () => (await rowsOf(rig, tenant, 'notes', where)).length > 0, RECOVERY_MS)) return
    tally.find('noise', 'job', `a job of ${mode} tenant ${tenant.id} had not run after ${RECOVERY_MS} ms`)
  })))
}

async function checkLimits ({ rig: { nodes }, tally }: Stage, { id }: Tenant): Promise<void> {
  const [first = 0, second = 0] = await Promise.all(nodes.map(async ({ app }) => await app.call('spendQuota', id)))
  if (first + second !== NOISE.quota) tally.find('limit', 'quota', `${first + second} of ${NOISE.quota} were granted`)
  const most = Math.max(...await Promise.all(nodes.map(async ({ app }) => await app.call('mostRunningJobs', id))))
  prove(most > 0, 'no job of the limited tenant ran')
  if (most > NOISE.jobConcurrency) tally.find('limit', 'jobs', `${most} ran at once, not ${NOISE.jobConcurrency}`)
}

/** Two new tenants flood both processes with transactions and jobs. One has no limits, and one has a small plan. */
export const noisyTenants: Fault = async (stage, round) => {
  const apps = stage.rig.nodes.map(({ app }) => app)
  const [{ app: admin }] = stage.rig.nodes
  const unlimited = new Tenant(`noisy-${round}`, modeOf(round))
  const limited = new Tenant(`${NOISE.limitedPrefix}${round}`, modeOf(round + 1))
  for (const tenant of [unlimited, limited]) await createTenant(admin, tenant)
  for (const { id } of [unlimited, limited]) {
    await Promise.all(apps.map(async (app) => await app.call('startNoise', id)))
  }
  await sleep(BUILD_UP_MS)
  for (const app of apps) {
    prove(await waitFor(async () => await app.call('waiting') > 0, RECOVERY_MS), `nothing waited in ${app.name}`)
  }

  await checkQuietTenants(stage)
  const backlog = await admin.call('countUnfinishedJobs', unlimited.id)
  prove(backlog > 0, 'the backlog of jobs had gone before the quiet tenants were served')
  await checkLimits(stage, limited)

  await Promise.all(apps.map(async (app) => await app.call('endNoise')))
  for (const { id } of [unlimited, limited]) {
    await admin.call('change', id, 'delete')
    await admin.call('change', id, 'purge')
  }
  return {
    evidence: `${unlimited.mode} and ${limited.mode} tenants held transactions, with ${backlog} jobs of one waiting`,
    mayFail: () => false
  }
}
