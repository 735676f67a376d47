import type { Stage } from '../faults/fault.js'
import { cacheStep, jobStep, readStep, releaseStep, transactionStep, writeStep } from '../load/mix.js'
import type { Tenant } from '../load/tenant.js'
import { Visit } from '../load/visit.js'
import { MODES } from '../protocol.js'
import { Random } from '../random.js'
import type { AppProcess } from '../rig/app-process.js'
import { waitFor } from '../wait.js'

const GIVE_UP_MS = 30_000
const PAUSE_MS = 50

/**
 * Waits until each process has done every kind of work, in every mode and for the `touched` tenants. Then waits until
 * each says that it is ready. Resolves to what came last.
 */
export async function awaitService ({ rig, fleet, tally }: Stage, touched: readonly Tenant[] = []): Promise<string> {
  const since = Date.now()
  const random = new Random(0, 'probe')
  const tenants = [...MODES.flatMap((mode) => fleet.find((tenant) => tenant.mode === mode) ?? []), ...touched]
  let last = ''

  async function serves (app: AppProcess, tenant: Tenant): Promise<boolean> {
    const visit = new Visit(tally, app, tenant)
    const steps = [
      cacheStep(tenant, random),
      readStep(tenant, 'notes', random),
      releaseStep(),
      writeStep(tenant, 'notes'),
      transactionStep(tenant, true),
      jobStep(tenant)
    ]
    return await visit.perform(steps) === 'ok' && await visit.upload() === 'ok'
  }

  async function probe (name: string, isBack: () => Promise<boolean>): Promise<void> {
    await waitFor(isBack, GIVE_UP_MS, PAUSE_MS)
    last = name
  }

  async function hasWorked (app: AppProcess): Promise<boolean> {
    return await app.call('read').then(({ workedAt }) => workedAt >= since, () => false)
  }

  async function isReady (app: AppProcess): Promise<boolean> {
    return await app.call('readiness').then(({ ready }) => ready, () => false)
  }

  await Promise.all(rig.nodes.flatMap(({ app }) => [
    ...tenants.map(async (tenant) => {
      await probe(`tenant ${tenant.id} in ${app.name}`, async () => await serves(app, tenant))
    }),
    probe(`the worker in ${app.name}`, async () => await hasWorked(app))
  ]))
  // This comes second, because a readiness check replaces bad connections, and the app must heal without that help.
  await Promise.all(rig.nodes.map(async ({ app }) => {
    if (!await isReady(app)) await probe(`readiness in ${app.name}`, async () => await isReady(app))
  }))
  return last
}
