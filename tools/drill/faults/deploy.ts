// A rolling deploy, in the order that docs/guide/rolling-deploys.md gives.
import { setTimeout as sleep } from 'node:timers/promises'
import { auditBeforePurge, runDoctor } from '../checks/audit.js'
import type { Failure } from '../checks/tally.js'
import { createTenant } from '../load/fleet.js'
import { releaseStep, transactionStep, writeStep } from '../load/mix.js'
import { Tenant } from '../load/tenant.js'
import { Visit } from '../load/visit.js'
import { MODES, type Release } from '../protocol.js'
import type { AppProcess } from '../rig/app-process.js'
import { createNextRelease } from '../rig/releases.js'
import type { Node } from '../rig/rig.js'
import { waitFor } from '../wait.js'
import { prove, shuffledNodes, type Fault, type Stage } from './fault.js'
import { close } from './tenants.js'

const SIGNUP_PREFIX = 'signup-'
const BEGIN_WITHIN_MS = 2000
/** Enough for a handler to outlast those of the usual requests. */
const ABANDONED_WRITES = 100

interface Replacement {
  readonly inProgress: number
  /** Whether a request was sent to the process that ended, and that process never accepted it. */
  readonly turnedAway: (failure: Failure) => boolean
}

/** Sends SIGTERM while requests are in progress, one of them from a client that has left, and starts the release. */
async function replace (stage: Stage, { app, toPostgres }: Node, release: Release): Promise<Replacement> {
  const { tally, fleet, random } = stage
  const { name } = app
  const tenant = random.pick(fleet.filter(({ moves }) => !moves))
  const steps = Array.from({ length: ABANDONED_WRITES }, () => writeStep(tenant, 'notes'))
  // A short stall keeps the requests from ending before the signal.
  toPostgres.stall()
  await new Visit(tally, app, tenant, 150).perform(steps)
  await waitFor(() => toPostgres.held() > 0, BEGIN_WITHIN_MS)
  const [{ accepted, inProgress, errors }] = await Promise.all([app.terminate(), sleep(100).then(toPostgres.resume)])
  prove(inProgress > 0, `${name} had no request in progress at SIGTERM`)
  for (const error of errors) tally.find('failure', 'while closing', `a handler in ${name} failed with ${error}`)
  await app.start(release)
  return { inProgress, turnedAway: (failure) => failure.process === name && !accepted.includes(failure.requestId) }
}

/** The new release reads its shared table in each mode. The load does that too, but only by chance. */
async function readSharedTable ({ tally, fleet }: Stage, app: AppProcess): Promise<void> {
  const tenants = MODES.flatMap((mode) => fleet.find((tenant) => tenant.mode === mode) ?? [])
  await Promise.all(tenants.map(async (tenant) => {
    const result = await new Visit(tally, app, tenant).perform([releaseStep()])
    if (result === 'ok') return
    tally.find('failure', `the new shared table, ${result}`, `a ${tenant.mode} tenant in ${app.name}`)
  }))
}

/** The new tenants write through the old process alone, since they lack what the new release's requests read. */
async function signUp (stage: Stage, old: AppProcess, newer: AppProcess, release: Release): Promise<Tenant[]> {
  const tenants = MODES.map((mode) => new Tenant(`${SIGNUP_PREFIX}${release.number}-${mode}`, mode))
  await readSharedTable(stage, newer)
  for (const tenant of tenants) {
    await createTenant(old, tenant)
    await readSharedTable(stage, newer)
    tenant.location = await old.call('locate', tenant.id)
    await new Visit(stage.tally, old, tenant).perform([releaseStep(), transactionStep(tenant, true)])
  }
  return tenants
}

/** Keeps the number of tenants from growing with each round. */
async function purgeEarlierSignups (stage: Stage): Promise<void> {
  const { rig, fleet, tally } = stage
  await Promise.all(fleet.filter(({ id }) => id.startsWith(SIGNUP_PREFIX)).map(async (tenant) => {
    await close(stage, tenant, 'delete')
    fleet.splice(fleet.indexOf(tenant), 1)
    await auditBeforePurge(rig, tally, tenant)
    await rig.nodes[0].app.call('change', tenant.id, 'purge')
  }))
}

async function migrate (command: AppProcess, which: string): Promise<void> {
  const errors = await command.call('migrate', 4)
  prove(errors.length === 0, `the ${which} migrate failed: ${errors.join()}`)
}

export const deploy: Fault = async (stage) => {
  const { rig, fleet, tally } = stage
  await purgeEarlierSignups(stage)
  const [first, second] = shuffledNodes(stage)
  const old = rig.release
  const release = await createNextRelease(old)
  const command = await rig.startCommand(release)
  await migrate(command, 'first')

  const replacements = [await replace(stage, first, release), await replace(stage, second, old)]
  const signups = await signUp(stage, second.app, first.app, release)
  const reads = (await first.app.call('read')).releaseReads
  replacements.push(await replace(stage, second, release))
  rig.release = release

  const behind = await command.call('behind')
  prove(behind > 0, 'the old release left no new tenant behind')
  await migrate(command, 'second')
  const problems = await runDoctor(command, tally)
  await command.close()
  for (const { app } of rig.nodes) {
    prove((await app.call('read')).release === release.number, `${app.name} does not run the new release`)
  }
  prove(reads > 0, 'the new release never read its shared table beside the old one')
  fleet.push(...signups)
  return {
    evidence: `release ${release.number} replaced ${old.number}, with ` +
      `${replacements.map(({ inProgress }) => inProgress).join(', ')} requests in progress at the SIGTERMs; ` +
      `it read its shared table ${reads} times beside the old release, which booted and took ${signups.length} ` +
      `signups; the second migrate caught up ${behind} tenants; doctor() found ${problems} problems`,
    touched: signups,
    mayFail: (failure) => replacements.some(({ turnedAway }) => turnedAway(failure))
  }
}
