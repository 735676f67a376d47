import { existsSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { auditBeforePurge, rowsOf } from '../checks/audit.js'
import { createTenant } from '../load/fleet.js'
import { Tenant } from '../load/tenant.js'
import { ALL_TABLES } from '../protocol.js'
import type { AppProcess } from '../rig/app-process.js'
import { addMigration } from '../rig/releases.js'
import { waitFor } from '../wait.js'
import { modeOf, pickTenant, prove, shuffledNodes, type Fault, type Stage } from './fault.js'
import { close } from './tenants.js'

const BEGIN_WITHIN_MS = 20_000

/** Kills the process once the work is under way, and starts another while the survivor repairs the work. */
async function killDuring (
  victim: AppProcess,
  work: Promise<unknown>,
  isUnderWay: () => Promise<boolean>,
  repair: (where: string) => Promise<string>
): Promise<string> {
  const wasCutShort = work.then(() => false, (error: Error) => error.message.endsWith('disconnected'))
  const hasBegun = await waitFor(isUnderWay, BEGIN_WITHIN_MS, 5)
  await victim.kill()
  const where = victim.progress.has('held') ? 'before its last step' : 'amid the plugins\' steps'
  prove(hasBegun && await wasCutShort, 'the work was not under way at the kill')
  const [, evidence] = await Promise.all([victim.start(), repair(where)])
  return evidence
}

/** In turn: soon after the work began, and when the plugins have done theirs and only the record is left to write. */
async function isSomeWayIn ({ random }: Stage, victim: AppProcess, round: number): Promise<boolean> {
  if (round % 2 === 1) return victim.progress.has('held')
  return victim.progress.has('begun') && await sleep(random.below(150), true)
}

export const killInCreation: Fault = async (stage, round) => {
  const [{ app: victim }, { app: survivor }] = shuffledNodes(stage)
  const tenant = new Tenant(`${100 + round}`, modeOf(round), stage.freedSlugs.pop())
  await victim.call('hold', tenant.id)
  const evidence = await killDuring(
    victim,
    createTenant(victim, tenant),
    async () => await isSomeWayIn(stage, victim, round),
    async (where) => {
      const status = await survivor.call('statusOf', tenant.slug)
      prove(status === 'provisioning', `the half-made tenant was ${status}`)
      await survivor.call('provision', tenant.id)
      tenant.location = await survivor.call('locate', tenant.id)
      prove((await rowsOf(stage.rig, tenant, 'notes')).length === 1, 'the tenant was not seeded exactly once')
      return `${tenant.mode} tenant ${tenant.id} left provisioning ${where}; provision() finished it`
    }
  )
  tenant.settle()
  stage.fleet.push(tenant)
  return { evidence, touched: [tenant] }
}

export const killInMigration: Fault = async (stage, round) => {
  const { rig, fleet } = stage
  const [{ app: victim }, { app: survivor }] = shuffledNodes(stage)
  const column = `round_${round + 1}`
  // It fails if it runs twice, and the pause leaves time for a kill between its statement and its commit.
  await addMigration(
    rig.release.migrations,
    column,
    `alter table notes add column ${column} integer;\nselect pg_sleep(0.1);`
  )
  async function isUnderWay (): Promise<boolean> {
    if (!victim.progress.has('migrated')) return false
    const sleeping = await rig.postgres.query(
      "select from pg_stat_activity where application_name = $1 and wait_event = 'PgSleep'",
      [`${victim.name} database`]
    )
    return sleeping.length > 0
  }

  victim.progress.clear()
  const evidence = await killDuring(victim, victim.call('migrate', 1), isUnderWay, async () => {
    const behind = await survivor.call('behind')
    prove(behind > 0 && behind < fleet.length, `${behind} of ${fleet.length} tenants were behind after the kill`)
    const errors = await survivor.call('migrate', 4)
    prove(
      errors.length === 0 && (await survivor.call('behind')) === 0,
      `the second run left tenants behind: ${errors.join()}`
    )
    for (const tenant of fleet) await rowsOf(rig, tenant, 'notes', `${column} is not null`)
    return `${behind} of ${fleet.length} tenants left behind; a second run gave all the new column`
  })
  return { evidence }
}

async function remainsOf ({ rig }: Stage, tenant: Tenant): Promise<string[]> {
  const { mode, location: { database, schema, folder } } = tenant
  const catalogQuery = mode === 'schema'
    ? 'select from pg_namespace where nspname = $1'
    : 'select from pg_database where datname = $1'
  const found = mode === 'row'
    ? (await Promise.all(ALL_TABLES.map(async (table) => await rowsOf(rig, tenant, table)))).flat()
    : await rig.postgres.query(catalogQuery, [`${mode === 'schema' ? schema : database}`])
  return [...found.length > 0 ? [mode === 'row' ? 'rows' : mode] : [], ...existsSync(folder) ? ['files'] : []]
}

export const killInPurge: Fault = async (stage, round) => {
  const [{ app: victim }, { app: survivor }] = shuffledNodes(stage)
  const tenant = pickTenant(stage, modeOf(round))
  await close(stage, tenant, 'delete')
  stage.fleet.splice(stage.fleet.indexOf(tenant), 1)
  await auditBeforePurge(stage.rig, stage.tally, tenant)
  await victim.call('hold', tenant.id)
  const evidence = await killDuring(
    victim,
    victim.call('change', tenant.id, 'purge'),
    async () => await isSomeWayIn(stage, victim, round),
    async (where) => {
      prove(await survivor.call('statusOf', tenant.slug) === 'deleted', 'the slug was freed before the purge had ended')
      const left = [...await remainsOf(stage, tenant), 'slug']
      await survivor.call('change', tenant.id, 'purge')
      const remains = await remainsOf(stage, tenant)
      prove(
        remains.length === 0 && (await survivor.call('statusOf', tenant.slug)) === 'unknown',
        `the second purge left its ${remains.join() || 'slug'}`
      )
      return `${tenant.mode} tenant ${tenant.id} left with its ${left.join(', ')} ${where}; purge() finished it`
    }
  )
  stage.freedSlugs.push(tenant.slug)
  return { evidence }
}
