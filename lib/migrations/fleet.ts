import type { Cluster } from '../database/cluster.js'
import { TenancyError } from '../errors.js'
import type { Kernel } from '../kernel.js'
import { input } from '../util/checks.js'
import { rosterOf, type Roster } from './members.js'
import { published, type MigrationPublisher } from './published.js'
import { assertWholeSites, migrationsToUndo } from './rollback-plan.js'
import { countThrough, readFolders, Run, type Place, type Report } from './run.js'
import { sweep, type Sweep } from './sweep.js'
import type { MigrationSelection, Migrations, RollbackOptions } from './types.js'

const SELECTION = ['tenants', 'concurrency', 'signal', 'onResult']

interface Plan {
  readonly run: Run
  readonly roster: Roster
  readonly sweep: Sweep
}

const flag = (name: string, value: unknown): boolean => input.oneOf(name, value ?? false, [true, false])

export function createMigrations (kernel: Kernel, cluster: Cluster, publisher: MigrationPublisher): Migrations {
  const { folders } = cluster.settings

  /** `central` is true for the central database alone, false for tenants alone, and undefined for both unless tenants are named. */
  async function planOf (call: string, options: MigrationSelection, keys: string[], central?: boolean): Promise<Plan> {
    input.keys(`The options of ${call}()`, options, [...SELECTION, ...keys])
    input.optionalFunction('onResult', options.onResult)
    const { tenants, signal, onResult } = options
    if (central === true && tenants !== undefined) throw new TenancyError('INVALID', 'Give central or tenants, and not both')
    const concurrency = Math.min(input.integer('concurrency', options.concurrency ?? 4, 1, 1000), cluster.central.settings.maxConnectionsPerTenant)
    const run = new Run(cluster, await readFolders(cluster), signal)
    const roster = await rosterOf(kernel, cluster, central === true ? [] : tenants)
    const withCentral = central ?? (tenants === undefined && (folders.central !== undefined || folders.shared !== undefined))
    return { run, roster, sweep: { members: roster.members, withCentral, concurrency, signal, onResult } }
  }

  async function statusOf (run: Run, place: Place): Promise<Report> {
    const { recorded, ...report } = await run.status(place)
    return report
  }

  return {
    async run (options = {}) {
      const plan = await planOf('run', options, ['dryRun'])
      const isDry = flag('dryRun', options.dryRun)
      return await sweep(plan.sweep, async (place) => {
        if (!isDry) return await published(publisher, 'run', place, async () => await plan.run.migrate(place))
        const report = await statusOf(plan.run, place)
        return report.error === undefined ? { ...report, migrations: report.pending } : report
      }, true)
    },

    async status (options = {}) {
      const plan = await planOf('status', options, [])
      return await sweep(plan.sweep, async (place) => await statusOf(plan.run, place))
    },

    async rollback (options: RollbackOptions = {}) {
      const central = flag('central', options?.central)
      const plan = await planOf('rollback', options, ['dryRun', 'steps', 'to', 'central'], central)
      const isDry = flag('dryRun', options.dryRun)
      if (options.tenants !== undefined) assertWholeSites(plan.roster)
      const undo = await migrationsToUndo(cluster, plan.run, plan.sweep, options)
      return await sweep(plan.sweep, async (place) => {
        if (!isDry) return await published(publisher, 'rollback', place, async () => await plan.run.rollback(place, undo))
        const { recorded = [], ...report } = await plan.run.status(place)
        return { ...report, migrations: undo.map(({ name }) => name).filter((name) => recorded.some((entry) => entry.name === name)) }
      })
    },

    async baseline (options = {}) {
      const central = flag('central', options?.central)
      const plan = await planOf('baseline', options, ['through', 'central'], central)
      const migrations = central ? plan.run.folders.central : plan.run.folders.tenant
      const count = options.through === undefined ? undefined : countThrough(migrations, input.text('through', options.through, 255))
      return await sweep(plan.sweep, async (place) => await published(publisher, 'baseline', place, async () => await plan.run.baseline(place, count)))
    }
  }
}
