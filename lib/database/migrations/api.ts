// Implements `app.tenancy.migrations`. This is the entry point of migrations/, apart from signup.ts for new tenants.
// - folders.ts reads the app's folders, with files/ for their layouts and rewrite/ to fit their SQL to a schema.
// - rollout/ decides which tenants a call covers, and in which order.
// - runner.ts does the work for each target, with apply/ to run the SQL and ledger/ to record it.
// - check/ tries the folders in scratch databases.
import type { Kernel } from '../../core/kernel.js'
import { input } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import type { Cluster } from '../cluster.js'
import type { Spares } from '../spares/spares.js'
import { countThrough, parseLedgerOption } from './apply/baseline.js'
import { tenantHasMoved } from './apply/ledger-lock.js'
import type { ModuleRunner } from './apply/modules.js'
import { StopCondition } from './apply/stop-condition.js'
import { checkMigrations } from './check/check.js'
import { Folders } from './folders.js'
import { runAndPublish, type MigrationPublisher } from './publish.js'
import { EMPTY_REPORT, mapReport, type Report } from './report.js'
import { addAffectedCount } from './rollout/affected.js'
import { parseCanary, pickCanaries } from './rollout/canary.js'
import { findRefusedResults, hasProblems } from './rollout/preflight.js'
import { assertAllRowTenantsSelected, planRollback } from './rollout/rollback-plan.js'
import { listMovedTenants, selectTenants } from './rollout/selection.js'
import { forEachTarget, type Rollout } from './rollout/targets.js'
import { MigrationRunner, type Target } from './runner.js'
import type { MigrationResult, Migrations, MigrationSelection, RollbackOptions, RunMigrationsOptions } from './types.js'
import { createUpgrade } from './upgrade.js'

const SELECTION_KEYS = ['tenants', 'concurrency', 'signal', 'onResult']

/** What one call of the API works with. */
interface Call {
  readonly runner: MigrationRunner
  readonly rollout: Rollout
}

const parseFlag = (name: string, value: unknown): boolean => input.oneOf(name, value ?? false, [true, false])
const isCentralFailure = ({ tenantId, status }: MigrationResult): boolean => tenantId === null && status === 'failed'

export function createMigrations (
  kernel: Kernel,
  cluster: Cluster,
  publisher: MigrationPublisher,
  runModule: ModuleRunner,
  spares: Spares
): Migrations {
  /**
   * `central` is `true` for the central database alone, and `false` for tenants alone. If it is `undefined`, the call
   * covers both, unless it names tenants.
   */
  async function prepareCall (
    name: string,
    options: MigrationSelection & { maxFailures?: number },
    extraKeys: string[],
    central?: boolean
  ): Promise<Call> {
    input.keys(`The options of ${name}()`, options, [...SELECTION_KEYS, ...extraKeys])
    input.optionalFunction('onResult', options.onResult)
    const { tenants, signal, onResult, maxFailures } = options
    if (central === true && tenants !== undefined) {
      throw new TenancyError('INVALID', 'Give central or tenants, and not both')
    }
    const wanted = input.integer('concurrency', options.concurrency ?? 4, 1, 1000)
    if (maxFailures !== undefined) input.integer('maxFailures', maxFailures, 1)
    const stop = new StopCondition(signal, maxFailures)
    const folders = await Folders.read(cluster.settings)
    const { maxConnections, maxConnectionsPerTenant } = cluster.central.settings
    // A module may need a second connection while its first holds the lock, so one is kept free.
    const hasModules = folders.tenant.migrations.some(({ up }) => up.moduleExport !== undefined)
    const concurrency = Math.max(1, Math.min(wanted, maxConnectionsPerTenant, maxConnections - Number(hasModules)))
    const runner = new MigrationRunner(cluster, folders, { runModule, stop, concurrency })
    const { selected } = await selectTenants(kernel, cluster, central === true ? [] : tenants)
    const hasCentralFolder = folders.central.path !== undefined || folders.shared.path !== undefined
    const withCentral = central ?? (tenants === undefined && hasCentralFolder)
    return { runner, rollout: { selected, withCentral, concurrency, stop, onResult } }
  }

  /**
   * Runs work that changes each target, or in a dry run would, and adds how many tenants each change affects. A tenant
   * that has moved meanwhile fails, unless `followsMoves`. A rollback that was planned for one tenant's schema must not
   * run on the row-mode tables.
   */
  async function changeEach (
    { runner, rollout }: Call,
    work: (target: Target) => Promise<Report>,
    followsMoves = false
  ): Promise<MigrationResult[]> {
    const results = await forEachTarget(rollout, async (target) =>
      await addAffectedCount(cluster, runner.folders, target, await work(target)))
    const moved = await listMovedTenants(cluster, rollout.selected)
    if (moved.length === 0) return results
    const rest = { ...rollout, selected: moved, withCentral: false }
    const again = followsMoves
      ? await changeEach({ runner, rollout: rest }, work, true)
      : await forEachTarget(rest, async () => ({ ...EMPTY_REPORT, error: tenantHasMoved() }))
    return results.map((result) => again.find(({ tenantId }) => tenantId === result.tenantId) ?? result)
  }

  async function applyPending ({ runner, rollout }: Call, isDryRun: boolean): Promise<MigrationResult[]> {
    const toPlanned = (report: Report): Report =>
      report.error === undefined ? { ...report, migrations: report.pending } : report
    return await changeEach({ runner, rollout: { ...rollout, needsCentral: true } }, async (target) => isDryRun
      ? mapReport(await runner.status(target), toPlanned)
      : await runAndPublish(publisher, 'run', target, async () => await runner.migrate(target)), true)
  }

  return {
    async run (options: RunMigrationsOptions = {}) {
      const call = await prepareCall('run', options, ['dryRun', 'canary', 'maxFailures'])
      const isDryRun = parseFlag('dryRun', options.dryRun)
      const canary = options.canary === undefined ? undefined : parseCanary(options.canary)
      const { runner, rollout } = call
      const { selected, onResult } = rollout
      const hasOtherLists = !isDryRun && (await cluster.sharedTableLists.listOtherTables()).length > 0
      const needsStatuses = canary !== undefined || hasOtherLists || hasProblems(runner.folders, selected)
      const applyToAll = async (): Promise<MigrationResult[]> => {
        const results = await applyPending(call, isDryRun)
        const isComplete = options.tenants === undefined && rollout.stop?.isMet !== true
        if (!isDryRun && isComplete && !results.some(isCentralFailure)) {
          await spares.migrate(runner.folders, options.signal)
        }
        return results
      }
      if (!needsStatuses) return await applyToAll()

      // What follows depends on what is pending where, so all ledgers are read first.
      const silent = { ...rollout, onResult: undefined, stop: new StopCondition(options.signal) }
      const statuses = await forEachTarget(silent, async (target) => await runner.status(target))
      const refused = findRefusedResults(runner.folders, selected, statuses)
      if (refused !== undefined) {
        for (const [index, result] of refused.entries()) onResult?.(result, { done: index + 1, total: refused.length })
        return refused
      }
      // A migration that the folder lacks shows that a newer release is deployed, whose shared tables must stay open.
      const isLatestRelease = statuses.every(({ missing }) => missing.length === 0)
      if (hasOtherLists && isLatestRelease) await cluster.sharedTableLists.deactivateOthers()
      if (canary === undefined) return await applyToAll()

      const canaries = await pickCanaries(cluster, runner.folders, selected, statuses, canary)
      const results = await applyPending({ runner, rollout: { ...rollout, selected: canaries } }, isDryRun)
      const byId = new Map(results.map((result) => [result.tenantId, result]))
      return statuses.map((status) => byId.get(status.tenantId) ?? status)
    },

    async status (options = {}) {
      const { runner, rollout } = await prepareCall('status', options, [])
      return await forEachTarget(rollout, async (target) => await runner.status(target))
    },

    async rollback (options: RollbackOptions = {}) {
      const central = parseFlag('central', options?.central)
      const call = await prepareCall('rollback', options, ['dryRun', 'steps', 'to', 'central'], central)
      const { runner, rollout } = call
      const isDryRun = parseFlag('dryRun', options.dryRun)
      if (options.tenants !== undefined) await assertAllRowTenantsSelected(cluster, rollout.selected)
      const undo = await planRollback(runner, rollout, options)
      const names = undo.map(({ name }) => name)
      const toPlanned = (report: Report): Report =>
        ({ ...report, migrations: names.filter((name) => report.entries?.some((entry) => entry.name === name)) })
      if (!isDryRun && !central && options.tenants === undefined) await spares.dropAhead(runner.folders, undo)
      return await changeEach(call, async (target) => isDryRun
        ? mapReport(await runner.status(target), toPlanned)
        : await runAndPublish(publisher, 'rollback', target, async () => await runner.rollback(target, undo)))
    },

    async baseline (options = {}) {
      const central = parseFlag('central', options?.central)
      const call = await prepareCall('baseline', options, ['through', 'ledger', 'central'], central)
      const { runner } = call
      const { through } = options
      const { migrations } = central ? runner.folders.central : runner.folders.tenant
      const ledger = parseLedgerOption('ledger', options.ledger)
      if (ledger !== undefined && through !== undefined) {
        throw new TenancyError('INVALID', 'Give through or ledger, and not both')
      }
      const count = through === undefined ? undefined : countThrough(migrations, input.text('through', through, 255))
      return await changeEach(call, async (target) =>
        await runAndPublish(publisher, 'baseline', target, () => runner.baseline(target, { count, ledger })))
    },

    async upgrade (options = {}) {
      const call = await prepareCall('upgrade', options, [], false)
      return await changeEach(call, createUpgrade(cluster, call.runner), true)
    },

    check: async (options = {}) => await checkMigrations(cluster, options)
  }
}
