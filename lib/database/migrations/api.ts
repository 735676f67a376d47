import type { Kernel } from '../../core/kernel.js'
import { input } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import type { Cluster } from '../cluster.js'
import { countThrough, parseLedger } from './apply/baseline.js'
import { checkMigrations } from './check/check.js'
import { Folders } from './folders.js'
import { rosterOf } from './rollout/selection.js'
import type { ModuleHost } from './apply/modules.js'
import { published, type MigrationPublisher } from './publish.js'
import { mapReport, type Report } from './report.js'
import { assertWholeSites, migrationsToUndo } from './rollout/rollback-plan.js'
import { parseCanary, pickCanaries, refuseRun, usesOf, withAffected } from './rollout/canary.js'
import { Run, type Place } from './runner.js'
import { StopCondition } from './apply/stop-condition.js'
import { sweep, type Sweep } from './rollout/targets.js'
import type { MigrationResult, Migrations, MigrationSelection, RollbackOptions, RunMigrationsOptions } from './types.js'

const SELECTION = ['tenants', 'concurrency', 'signal', 'onResult']

interface Plan {
  readonly run: Run
  readonly sweep: Sweep
}

const flag = (name: string, value: unknown): boolean => input.oneOf(name, value ?? false, [true, false])

export function createMigrations (
  kernel: Kernel,
  cluster: Cluster,
  publisher: MigrationPublisher,
  modules: ModuleHost
): Migrations {
  const { folders } = cluster.settings

  /**
   * `central` is true for the central database alone, false for tenants alone, and undefined for both unless tenants
   * are named.
   */
  async function planOf (
    call: string,
    options: MigrationSelection & { maxFailures?: number },
    keys: string[],
    central?: boolean
  ): Promise<Plan> {
    input.keys(`The options of ${call}()`, options, [...SELECTION, ...keys])
    input.optionalFunction('onResult', options.onResult)
    const { tenants, signal, onResult, maxFailures } = options
    if (central === true && tenants !== undefined) {
      throw new TenancyError('INVALID', 'Give central or tenants, and not both')
    }
    const asked = input.integer('concurrency', options.concurrency ?? 4, 1, 1000)
    const stop = new StopCondition(
      signal,
      maxFailures === undefined ? undefined : input.integer('maxFailures', maxFailures, 1)
    )
    const read = await Folders.read(cluster.settings)
    const { maxConnections, maxConnectionsPerTenant } = cluster.central.settings
    // A module may use a second connection while its first holds the lock.
    const spare = Number(read.tenant.migrations.some(({ up }) => up.moduleExport !== undefined))
    const concurrency = Math.max(1, Math.min(asked, maxConnectionsPerTenant, maxConnections - spare))
    const run = new Run(cluster, read, { modules, stop, concurrency })
    const { members } = await rosterOf(kernel, cluster, central === true ? [] : tenants)
    const withCentral =
      central ?? (tenants === undefined && (folders.central !== undefined || folders.shared !== undefined))
    return { run, sweep: { members, withCentral, concurrency, stop, onResult } }
  }

  /** Sweeps with work that changes places, or would. */
  async function change (
    { run, sweep: places }: Plan,
    work: (place: Place) => Promise<Report>,
    isCentralFirst?: boolean
  ): Promise<MigrationResult[]> {
    return await sweep(
      places,
      async (place) => await withAffected(cluster, run.folders, place, await work(place)),
      isCentralFirst
    )
  }

  async function apply (plan: Plan, isDry: boolean): Promise<MigrationResult[]> {
    return await change(
      plan,
      async (place) =>
        isDry
          ? mapReport(await plan.run.status(place), (report) =>
            report.error === undefined ? { ...report, migrations: report.pending } : report
          )
          : await published(publisher, 'run', place, async () => await plan.run.migrate(place)),
      true
    )
  }

  return {
    async run (options: RunMigrationsOptions = {}) {
      const plan = await planOf('run', options, ['dryRun', 'canary', 'maxFailures'])
      const isDry = flag('dryRun', options.dryRun)
      const countFor = options.canary === undefined ? undefined : parseCanary(options.canary)
      const { run, sweep: { members, onResult } } = plan
      const mayBeRefused = usesOf(members).some((use) => run.folders.problemsOf(use).length > 0)
      if (!mayBeRefused && countFor === undefined) return await apply(plan, isDry)

      const survey = { ...plan.sweep, onResult: undefined, stop: new StopCondition(options.signal) }
      const standing = await sweep(survey, async (place) => await run.status(place))
      const refused = refuseRun(run.folders, members, standing)
      refused?.forEach((result, at) => onResult?.(result, { done: at + 1, total: refused.length }))
      if (refused !== undefined || countFor === undefined) return refused ?? await apply(plan, isDry)

      const canaries = await pickCanaries(cluster, run.folders, members, standing, countFor)
      const results = await apply(
        { run, sweep: { ...plan.sweep, members: members.filter((member) => canaries.has(member)) } },
        isDry
      )
      const byId = new Map(results.map((result) => [result.tenantId, result]))
      return standing.map((result) => byId.get(result.tenantId) ?? result)
    },

    async status (options = {}) {
      const plan = await planOf('status', options, [])
      return await sweep(plan.sweep, async (place) => await plan.run.status(place))
    },

    async rollback (options: RollbackOptions = {}) {
      const central = flag('central', options?.central)
      const plan = await planOf('rollback', options, ['dryRun', 'steps', 'to', 'central'], central)
      const isDry = flag('dryRun', options.dryRun)
      if (options.tenants !== undefined) await assertWholeSites(cluster, plan.sweep.members)
      const undo = await migrationsToUndo(plan.run, plan.sweep, options)
      const planned = (report: Report): Report => ({
        ...report,
        migrations: undo
          .map(({ name }) => name)
          .filter((name) => report.recorded?.some((entry) => entry.name === name))
      })
      return await change(plan, async (place) => isDry
        ? mapReport(await plan.run.status(place), planned)
        : await published(publisher, 'rollback', place, async () => await plan.run.rollback(place, undo)))
    },

    async baseline (options = {}) {
      const central = flag('central', options?.central)
      const plan = await planOf('baseline', options, ['through', 'ledger', 'central'], central)
      const { migrations } = central ? plan.run.folders.central : plan.run.folders.tenant
      const ledger = parseLedger('ledger', options.ledger)
      if (ledger !== undefined && options.through !== undefined) {
        throw new TenancyError('INVALID', 'Give through or ledger, and not both')
      }
      const count =
        options.through === undefined
          ? undefined
          : countThrough(migrations, input.text('through', options.through, 255))
      return await change(plan, async (place) =>
        await published(publisher, 'baseline', place, async () => await plan.run.baseline(place, { count, ledger })))
    },

    check: async (options = {}) => await checkMigrations(cluster, options)
  }
}
