// Moves one tenant's rows to another location while it works. The steps are: check, create the target, copy, catch up,
// verify, pause, catch up once more, close the source's fence, and switch the placement. The switch is one statement
// in the central database. Until it commits the tenant is at its source, and a failure undoes the move.
import { randomUUID } from 'node:crypto'
import type { Kernel } from '../../core/kernel.js'
import type { TransferContext } from '../../core/transfer-types.js'
import type { Tenant } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import { getStrategy } from '../isolation/strategies.js'
import { isSameLocation } from '../location.js'
import { badMigrations } from '../migrations/problems.js'
import type { TenantCopy } from '../placement/copies.js'
import { Fence } from '../placement/fence.js'
import type { PlacementRecord } from '../placement/placements.js'
import { replicateSharedTables } from '../replication/replicate.js'
import { Capture } from './capture.js'
import { dropSource, settleCopy, toUnfinishedError } from './cleanup.js'
import { failed } from './errors.js'
import { assertCurrent, assertRowTablesCurrent, getFolderLevel, readLevel } from './migration-level.js'
import { LiveCopy } from './live-copy.js'
import { Loader } from './load.js'
import type { Locks } from './locks.js'
import { matchTables } from './match.js'
import { assertDifferentPlace, assertFamilyStaysTogether, assertNothingStaysBehind } from './move-checks.js'
import { Pause } from './pause.js'
import { assertLocationFree, prepareCopy, readTableRules, type Environment } from './prepare.js'
import { Session, type TenantLocation } from './session.js'
import { openDump } from './snapshot.js'
import { readTenantObjects, toLabel, type TableRules } from './tables.js'
import type { MoveResult } from './types.js'

export interface MoveRequest {
  readonly tenant: Tenant
  readonly source: PlacementRecord
  readonly target: TenantLocation
  /** What the tenant's earlier moves have left. */
  readonly copies: readonly TenantCopy[]
  readonly leaveSharedRows: boolean
  readonly keepSourceFor: number
}

export type MoveOutcome = Pick<MoveResult, 'tables' | 'leftOut' | 'pauseMs' | 'sourceKeptUntil'>

/** The tenant is paused once a batch has had no more entries than this, or after so many batches. */
const SMALL_BATCH = 200
const MAX_BATCHES = 10
/** A pause that finds more entries than this is given up. The number doubles each time. */
const MAX_PAUSED_ENTRIES = 2000

export class Move {
  readonly #kernel: Kernel
  readonly #environment: Environment
  readonly #request: MoveRequest
  readonly #locks: Locks
  readonly #context: TransferContext
  #live: LiveCopy | undefined
  #pauseMs = 0

  /** `locks` must hold the tenant's lock. */
  constructor (kernel: Kernel, environment: Environment, request: MoveRequest, locks: Locks, context: TransferContext) {
    this.#kernel = kernel
    this.#environment = environment
    this.#request = request
    this.#locks = locks
    this.#context = context
  }

  /** Throws if the move cannot work. It changes nothing, and keeps migrations waiting from now on. */
  async check (): Promise<MoveOutcome> {
    const { cluster, folders } = this.#environment
    const { tenant, source, target, copies } = this.#request
    const strategy = getStrategy(target)
    await assertDifferentPlace(this.#locks, source, target)
    await this.#locks.lockMigrations(source)
    assertCurrent('The tenant has', await readLevel(cluster, folders, source), getFolderLevel(folders))
    if (!copies.some((copy) => isSameLocation(copy, target))) await assertLocationFree(cluster, target)
    const hasTables = strategy.sharesTables && await cluster.placements.hasRowTenant(target)
    const problems = hasTables ? [] : folders.findProblems(target.isolation)
    if (problems.length > 0) throw badMigrations(problems)
    if (hasTables) await assertRowTablesCurrent(cluster, folders, target)

    const [sourceRules, targetRules] = [await this.#readRules(source), hasTables && await this.#readRules(target)]
    const { manifest, hasSharing } = await this.#useSession(source, async (session) => {
      await session.begin('repeatable read')
      const objects = await readTenantObjects(session.sql, source, sourceRules)
      await assertNothingStaysBehind(cluster, session, objects, this.#request)
      const dump = await openDump(session, objects, [])
      // The same migrations will make the same tables, so those of the source show what the target's will lack.
      if (targetRules === false) matchTables(dump.manifest, objects.tables, target)
      else {
        await this.#useSession(target, async (other) =>
          await (await Loader.create(other, targetRules, dump, this.#context)).check(dump))
      }
      return { ...dump, hasSharing: objects.tables.some(({ relation }) => relation.sharedInsert !== null) }
    })
    if (hasSharing && getStrategy(source).sharesTables) {
      await assertFamilyStaysTogether(this.#kernel, cluster, tenant, source)
    }
    const tables = manifest.tables.map((table) => ({ name: toLabel(table), rows: table.rows }))
    return { tables, leftOut: this.#addSharedTables(manifest.leftOut), pauseMs: 0, sourceKeptUntil: null }
  }

  /** Call `check` first. */
  async run (): Promise<MoveOutcome> {
    const { cluster } = this.#environment
    const { tenant, target, copies } = this.#request
    const { report } = this.#context
    report({ step: 'creating' })
    for (const { id } of copies.filter((each) => isSameLocation(each, target))) {
      const earlier = await settleCopy(cluster, id)
      if (earlier !== undefined) await dropSource(cluster, earlier)
    }
    const copy = await cluster.copies.add(tenant.id, target)
    const failure = await this.#copyAndSwitch(copy).then(() => undefined, (error: unknown) => ({ error }))

    report({ step: 'cleaning' })
    const source = await this.#cleanUp(copy, failure)
    // The switch may have committed although its reply was lost, so the copy's record decides.
    if (source === undefined || this.#live === undefined) throw failure?.error
    const leftOut = this.#addSharedTables(this.#live.objects.leftOut)
    return { tables: this.#live.tables, leftOut, pauseMs: this.#pauseMs, sourceKeptUntil: source.keepUntil }
  }

  /** Resolves to the source if the move has switched. What is left to clean does not undo a move, or make it fail. */
  async #cleanUp (copy: TenantCopy, failure: { error: unknown } | undefined): Promise<TenantCopy | undefined> {
    const { cluster, log } = this.#environment
    try {
      // Without the tenant's lock, another call may already be using the same locations.
      await this.#locks.assertTenantLocked()
      return await settleCopy(cluster, copy.id)
    } catch (err) {
      log.warn({ err, tenantId: copy.tenantId }, 'could not clean up after a move; will try again')
      const found = await cluster.copies.get(copy.id).catch(() => undefined)
      if (found?.state === 'switched' || found?.state === 'kept') return found
      if (failure === undefined) return copy
      throw toUnfinishedError(copy.tenantId, failure.error)
    }
  }

  async #copyAndSwitch (copy: TenantCopy): Promise<void> {
    const { cluster } = this.#environment
    const { source, keepSourceFor } = this.#request
    const { signal, report } = this.#context
    const targetFence = await this.#prepareTarget(copy)
    const pause = new Pause(cluster, source, signal)
    const holder = await this.#locks.getSession(source)
    try {
      await this.#copyUntilPaused(copy, pause, holder)
      report({ step: 'switching' })
      // If the pause has lasted until the fence was closed, nothing has been written since the last batch.
      await this.#locks.assertHeld()
      signal.throwIfAborted()
      // Another user's table is not the plugin's to drop unasked.
      const keepMs = this.#live?.objects.hasOthersTables === true ? null : keepSourceFor
      if (!await cluster.copies.switchTo(copy, source, randomUUID(), keepMs)) {
        throw failed('The move was given up by another process, or the tenant was purged. Run it again')
      }
      await targetFence.open(copy.id)
    } finally {
      await pause.end(holder).catch(() => {})
      this.#pauseMs = pause.elapsedMs
    }
  }

  /** Resolves to the target's fence. It is closed, since a process may have a binding there from an earlier stay. */
  async #prepareTarget (copy: TenantCopy): Promise<Fence> {
    const { cluster, folders } = this.#environment
    const fence = new Fence(cluster, copy.tenantId, copy)
    await prepareCopy(this.#environment, copy, async () => {
      await fence.create()
      await fence.close(copy.id)
    })
    if (!getStrategy(copy).sharesTables) return fence
    await this.#locks.lockMigrations(copy)
    await assertRowTablesCurrent(cluster, folders, copy)
    // Creating a target's tables also replicates, but the row-mode tables may have existed already.
    await replicateSharedTables(cluster, copy)
    return fence
  }

  /** When it resolves, the tenant is paused, the target has all its rows, and the source's fence is closed. */
  async #copyUntilPaused (copy: TenantCopy, pause: Pause, holder: Session): Promise<void> {
    const { cluster } = this.#environment
    const { source, target } = this.#request
    const [locks, context] = [this.#locks, this.#context]
    const fence = new Fence(cluster, source.tenantId, source)
    await fence.create()
    await pause.waitForOlderTransactions()
    const [sourceRules, targetRules] = [await this.#readRules(source), await this.#readRules(target)]
    await this.#useSession(source, async (from) => await this.#useSession(target, async (to) => {
      const live = this.#live = await LiveCopy.start({
        source: { session: from, rules: sourceRules },
        target: { session: to, rules: targetRules },
        capture: new Capture(cluster, from, copy.id),
        locks,
        context
      }, fence)
      await this.#catchUp(live)
      await live.verify()
      for (let maxEntries = MAX_PAUSED_ENTRIES; ; maxEntries *= 2) {
        await pause.waitForRunningTransactions(from)
        await this.#catchUp(live)
        context.report({ step: 'pausing' })
        if (await pause.tryBegin(holder) && await live.finish(maxEntries, fence, copy.id)) return
        await pause.end(holder)
      }
    }))
  }

  async #catchUp (live: LiveCopy): Promise<void> {
    for (let batch = 0, rows = 0; batch < MAX_BATCHES; batch++) {
      this.#context.report({ step: 'catching-up', rows })
      const entries = await live.catchUp()
      if (entries <= SMALL_BATCH) return
      rows += entries
    }
  }

  /** The rows that a row or schema tenant has written to a shared table cannot be told from the other tenants'. */
  #addSharedTables (leftOut: readonly string[]): string[] {
    const { source, target } = this.#request
    const leavesDatabase = source.database === null && (target.database !== null || target.server !== source.server)
    const writable = this.#environment.cluster.settings.sharedTables.filter(({ isWritable }) => isWritable)
    return [...leftOut, ...(leavesDatabase ? writable : []).map(({ name }) =>
      `The shared table ${quote(name)} is left out. The tenant now uses the copy in its new database`)]
  }

  /** Between two databases of its own, a tenant keeps its copies of the shared tables. */
  async #readRules (location: TenantLocation): Promise<TableRules> {
    const { source, target } = this.#request
    const includesSharedCopies = source.database !== null && target.database !== null
    return { ...await readTableRules(this.#environment, location), includesSharedCopies }
  }

  async #useSession<T> (location: TenantLocation, work: (session: Session) => Promise<T>): Promise<T> {
    return await Session.use(this.#environment.cluster, location, this.#context.signal, work)
  }
}
