// Loads a dump into a tenant that is being created, or into one that exists.
import type { DatabaseDump, LoadPlan, TransferContext } from '../../core/transfer-types.js'
import { getState } from '../../core/scope/state.js'
import type { Scope } from '../../core/scope/types.js'
import { identifier } from '../../shared/postgres/quote.js'
import type { Bindings } from '../executor/bindings.js'
import { joinTransaction, runInTransaction } from '../executor/transaction.js'
import { getStrategy } from '../isolation/strategies.js'
import { badMigrations } from '../migrations/problems.js'
import { setUpFences } from '../placement/fence.js'
import type { PlacementRecord } from '../placement/placements.js'
import { replicateSharedTables } from '../replication/replicate.js'
import {
  assertRowTablesCurrent,
  getFolderLevel,
  listForwardMigrations,
  readLevel,
  type Level
} from './migration-level.js'
import { Loader } from './load.js'
import type { Locks } from './locks.js'
import { Pause } from './pause.js'
import { assertLocationFree, readTableRules, recordPerTenantMigrations, type Environment } from './prepare.js'
import { Session, type TenantLocation } from './session.js'
import { withUpgradedDump } from './upgrade.js'

type LoadWork = (session: Session, loader: Loader, dump: DatabaseDump) => Promise<void>

export class Importer {
  readonly #environment: Environment
  readonly #dump: DatabaseDump
  readonly #locks: Locks
  readonly #context: TransferContext

  constructor (environment: Environment, dump: DatabaseDump, locks: Locks, context: TransferContext) {
    this.#environment = environment
    this.#dump = dump
    this.#locks = locks
    this.#context = context
  }

  async checkNew (location: TenantLocation): Promise<LoadPlan> {
    const { cluster, folders } = this.#environment
    const strategy = getStrategy(location)
    const migrations = listForwardMigrations(this.#dump.manifest.migrations, getFolderLevel(folders), folders)
    await assertLocationFree(cluster, location)
    if (strategy.sharesTables && await cluster.placements.hasRowTenant(location)) {
      await this.#locks.lockMigrations(location)
      await assertRowTablesCurrent(cluster, folders, location)
      if (migrations.length === 0) await this.#checkRows(location)
    } else {
      const problems = folders.findProblems(location.isolation)
      if (problems.length > 0) throw badMigrations(problems)
    }
    return { migrations }
  }

  /** The placement has its tables, and is not served yet. */
  async loadNew (placement: PlacementRecord): Promise<void> {
    const { cluster, folders } = this.#environment
    await this.#locks.lockMigrations(placement)
    if (getStrategy(placement).sharesTables) {
      await assertRowTablesCurrent(cluster, folders, placement)
      await replicateSharedTables(cluster, placement)
    }
    await recordPerTenantMigrations(this.#environment, placement)
    await this.#load(placement, getFolderLevel(folders), async (session, loader, dump) => {
      await session.transaction('read committed', async () => {
        await loader.load(dump)
        await this.#locks.assertHeld()
      })
    })
  }

  async checkRestore (placement: PlacementRecord): Promise<LoadPlan> {
    const { cluster, folders } = this.#environment
    await this.#locks.lockMigrations(placement)
    const level = await readLevel(cluster, folders, placement)
    const migrations = listForwardMigrations(this.#dump.manifest.migrations, level, folders)
    if (migrations.length === 0) await this.#checkRows(placement)
    return { migrations }
  }

  /** The tenant stays paused until the transaction ends. */
  async restore (
    placement: PlacementRecord,
    scope: Scope,
    bindings: Bindings,
    beforeCommit: () => Promise<void>
  ): Promise<LoadPlan> {
    const { cluster, folders } = this.#environment
    const pause = new Pause(cluster, placement, this.#context.signal)
    await this.#locks.lockMigrations(placement)
    await replicateSharedTables(cluster, placement)
    await setUpFences(cluster, placement)
    await pause.waitForOlderTransactions()
    return await this.#load(placement, await readLevel(cluster, folders, placement), async (session, loader, dump) => {
      await session.begin('read committed')
      do {
        await pause.waitForRunningTransactions(session)
        this.#context.report({ step: 'pausing' })
      } while (!await pause.tryBegin(session))
      await loader.load(dump)
      await runAsTenant(session, placement, scope, bindings, beforeCommit)
      await this.#locks.assertHeld()
      await session.commitOrFindOut()
    })
  }

  async #checkRows (location: TenantLocation): Promise<void> {
    await this.#withLoader(location, this.#dump, async (_session, loader, dump) => await loader.check(dump))
  }

  async #load (target: TenantLocation, level: Level, work: LoadWork): Promise<LoadPlan> {
    const migrations = listForwardMigrations(this.#dump.manifest.migrations, level, this.#environment.folders)
    const load = async (dump: DatabaseDump): Promise<void> =>
      await this.#withLoader(target, dump, async (session, loader) => {
        if (migrations.length > 0) await loader.check(dump)
        await loader.prepare()
        await work(session, loader, dump)
      })
    const upgrade = { dump: this.#dump, target, level }
    if (migrations.length === 0) await load(this.#dump)
    else await withUpgradedDump(this.#environment, upgrade, this.#locks, this.#context, load)
    return { migrations }
  }

  async #withLoader (location: TenantLocation, dump: DatabaseDump, work: LoadWork): Promise<void> {
    const rules = await readTableRules(this.#environment, location)
    await Session.use(this.#environment.cluster, location, this.#context.signal, async (session) =>
      await work(session, await Loader.create(session, rules, dump, this.#context), dump))
  }
}

/** Until the work settles, the scope's statements run in the session's transaction, as the tenant role. */
async function runAsTenant (
  session: Session,
  placement: PlacementRecord,
  scope: Scope,
  bindings: Bindings,
  work: () => Promise<void>
): Promise<void> {
  const state = getState(scope)
  const { isSharingDisabled } = state
  const binding = await bindings.bindToPlacement(scope, placement)
  const [role = null] = binding.enterParams
  const transaction = joinTransaction(binding, session)
  await session.query(`${session.buildAppSettingsSql()}; set local role ${role === null ? 'none' : identifier(role)}`)
  state.isSharingDisabled = true
  bindings.override(scope, { ...binding, transaction })
  try {
    await runInTransaction(transaction, work)
  } finally {
    bindings.override(scope, binding)
    state.isSharingDisabled = isSharingDisabled
  }
}
