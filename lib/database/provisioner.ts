// Creates, adopts and purges a tenant's database. The placement is written first, so that whatever a crash leaves
// behind is on record. The steps that differ between isolation modes are in isolation/.
import { randomUUID } from 'node:crypto'
import { getState } from '../core/scope/state.js'
import type { TenantHandle } from '../core/scope/tenant-handles.js'
import type { ProvisionAttempt, Provisioner, Scope } from '../core/scope/types.js'
import { TenancyError } from '../shared/errors.js'
import { quote } from '../shared/text.js'
import type { DatabaseHandle } from './handle.js'
import { nameIsReserved } from './isolation/dedicated.js'
import { chooseLocation, getStrategy } from './isolation/strategies.js'
import type { ProvisioningSteps } from './isolation/strategy.js'
import { getLocationName } from './location.js'
import { Folders } from './migrations/folders.js'
import type { MigrationPublisher } from './migrations/publish.js'
import { listTenantRelations } from './migrations/recorded.js'
import { MigrationRunner } from './migrations/runner.js'
import { SignupMigrations, type ClaimedSpare } from './migrations/signup.js'
import { HOW_TO_ADOPT, parsePlacementRequest } from './placement/placement-request.js'
import { belongsTo, type PlacementRecord } from './placement/placements.js'
import { resolvePlacementRequest } from './placement/resolve-request.js'
import { isSpareName } from './spares/records.js'
import { purgeWithCopies } from './transfer/cleanup.js'
import { assertNameFree } from './transfer/prepare.js'
import type { PlacementRequest } from './types.js'

/** What one attempt has done so far, and so what its undo has to reverse. */
interface AttemptState {
  placement: PlacementRecord
  /** The placement of an earlier tenant with the same id, which this attempt is adopting. */
  readonly replaced: PlacementRecord | undefined
  /** Whether this attempt created the schema, the database or the rows, so that its undo may destroy them. */
  ownsData: boolean
}

/** For a tenant that is imported: what takes the place of its migrations and of its seed. */
export interface ImportSteps {
  createTables (placement: PlacementRecord, folders: Folders): Promise<void>
  load (placement: PlacementRecord): Promise<void>
}

/** How long a tenant's running statements get to finish before its data is destroyed. */
const DRAIN_MS = 2000

export function createDatabaseProvisioner (
  { cluster, bindings, runModule, spares, importSteps }: DatabaseHandle,
  publisher: MigrationPublisher
): Provisioner<PlacementRequest> {
  const { placements, settings } = cluster
  const attempts = new WeakMap<ProvisionAttempt, AttemptState>()

  /** Writes a new placement. `previous` is that of an earlier tenant with the same id. */
  async function start (
    handle: TenantHandle,
    request: PlacementRequest,
    previous: PlacementRecord | undefined
  ): Promise<AttemptState> {
    const tenantId = handle.tenant.id
    const adopted = request.adopt === true
    const replaced = previous?.state === 'ready' ? previous : undefined
    if (replaced !== undefined && !adopted) {
      throw new TenancyError(
        'CONFLICT',
        `An earlier tenant with the id ${quote(tenantId)} left its data. ` +
          `Choose another id, or take it over with ${HOW_TO_ADOPT}`
      )
    }
    const placement: PlacementRecord = {
      ...replaced ?? await chooseLocation(cluster, tenantId, request),
      tenantId,
      incarnation: handle.incarnation ?? null,
      state: 'creating',
      adopted,
      attempt: randomUUID()
    }
    if (replaced === undefined && isSpareName(getLocationName(placement))) throw nameIsReserved(placement)
    await getStrategy(placement).assertAvailable(cluster, placement)
    await placements.replace(previous, placement)
    return { placement, replaced, ownsData: false }
  }

  /** Takes over from an attempt that failed or crashed. The data that it seeded was never served, and is destroyed. */
  async function resume (
    previous: PlacementRecord,
    { adopt }: PlacementRequest,
    folders: Folders
  ): Promise<AttemptState> {
    const placement = { ...previous, adopted: previous.adopted || adopt === true, attempt: randomUUID() }
    await placements.replace(previous, placement)
    if (placement.state === 'seeding' && !placement.adopted) await destroy(placement, folders)
    return { placement: await placements.setState(placement, 'creating'), replaced: undefined, ownsData: false }
  }

  async function destroy (placement: PlacementRecord, folders?: Folders): Promise<void> {
    await cluster.getServer(placement.server).pool.drain(placement.tenantId, DRAIN_MS)
    const readRelations = async (): Promise<ReadonlySet<string>> =>
      await listTenantRelations(cluster, folders ?? await Folders.read(settings), placement)
    await getStrategy(placement).destroy(cluster, placement, readRelations)
  }

  async function purge (handle: TenantHandle): Promise<void> {
    const placement = await placements.get(handle.tenant.id)
    if (placement === undefined || !belongsTo(placement, handle)) return
    const { state, adopted } = placement
    const strategy = getStrategy(placement)
    if (state === 'purged') {
      // Rows that arrived late are deleted. A schema or a database is not dropped twice, because its name may be
      // another tenant's by now.
      if (strategy.sharesTables) await destroy(placement)
    } else if (state === 'ready' || (state === 'seeding' && !adopted)) {
      await destroy(placement)
      await placements.setState(placement, 'purged')
    } else {
      if (!adopted) await strategy.destroyUnfinished(cluster, placement)
      await placements.remove(placement)
    }
  }

  function createSteps (
    scope: Scope,
    state: AttemptState,
    runner: MigrationRunner,
    migrations: SignupMigrations,
    imported: ImportSteps | undefined
  ): ProvisioningSteps {
    const { adopted } = state.placement
    let spare: ClaimedSpare | undefined
    const setState = async (next: PlacementRecord['state']): Promise<void> => {
      state.placement = await placements.setState(state.placement, next)
    }
    return {
      listTenantRelations: async () => await listTenantRelations(cluster, runner.folders, state.placement),
      markDataAsOwn: () => { state.ownsData = true },
      setUpDatabase: async () => await runner.setUpDatabase(state.placement),
      migrate: async () => await (imported?.createTables(state.placement, runner.folders) ??
        migrations.migrate(state.placement, spare)),

      async claimSpare () {
        // An imported tenant gets the tables of its archive's level, and none of the rows of a new tenant.
        if (imported === undefined) spare = await spares.claim(state.placement, runner.folders)
        return spare?.status
      },

      async runPerTenantMigrations () {
        if (!runner.folders.hasPerTenantMigrations || imported !== undefined) return
        if (!adopted) await setState('seeding')
        await migrations.runPerTenant(state.placement)
      },

      async seedAndActivate () {
        if (imported !== undefined) {
          await setState('seeding')
          await imported.load(state.placement)
        } else if (settings.seed !== undefined && !adopted) {
          await setState('seeding')
          await bindings.bindToPlacement(scope, state.placement)
          await settings.seed(scope)
        }
        await setState('ready')
      },

      catchUp: async () => await migrations.catchUp(state.placement)
    }
  }

  return {
    options: (value) => parsePlacementRequest(settings, value),

    async provision (scope, attempt) {
      const handle = getState(scope).requireTenant()
      const given = attempt.options ?? {}
      const previous = await placements.get(handle.tenant.id)
      const isResumed = previous !== undefined && previous.state !== 'purged' && belongsTo(previous, handle)
      if (isResumed && previous.state === 'ready') return
      const hasLocation = isResumed || previous?.state === 'ready'
      const request = hasLocation ? given : await resolvePlacementRequest(cluster, handle.tenant, given)
      const runner = new MigrationRunner(cluster, await Folders.read(settings), { runModule })
      const migrations = new SignupMigrations(cluster, runner, publisher, request)
      if (!isResumed) migrations.assertCanRun()
      const state = isResumed ? await resume(previous, request, runner.folders) : await start(handle, request, previous)
      attempts.set(attempt, state)
      if (await cluster.copies.exists()) await assertNameFree(cluster, state.placement)
      const steps = createSteps(scope, state, runner, migrations, importSteps.get(attempt))
      await getStrategy(state.placement).provision(cluster, state.placement, steps)
    },

    async undo (_scope, attempt) {
      const state = attempts.get(attempt)
      if (state === undefined) return
      const current = await placements.get(state.placement.tenantId)
      if (current?.attempt !== state.placement.attempt) return
      // The placement stops being ready first, so that provision() starts again if this undo is interrupted.
      const placement = await placements.setState(current, state.ownsData ? 'seeding' : 'creating')
      if (state.ownsData) await destroy(placement)
      if (state.replaced === undefined) await placements.remove(placement)
      else await placements.replace(placement, state.replaced)
    },

    async purge (scope) {
      const handle = getState(scope).requireTenant()
      await purgeWithCopies(cluster, handle.tenant.id, async () => await purge(handle))
    }
  }
}
