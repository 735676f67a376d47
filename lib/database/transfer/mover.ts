// The entry point of transfer/: what the database plugin does for the transfer plugin.
// - export.ts, import.ts and move.ts have the steps of each operation, and upgrade.ts those for an older archive.
// - tables.ts finds a tenant's tables, snapshot.ts reads them and load.ts fills them.
// - For a move, capture.ts records the changes, live-copy.ts applies them, and pause.ts stops the tenant at the end.
// - cleanup.ts finishes or undoes whatever was interrupted.
import type { FastifyInstance } from 'fastify'
import { getKernel } from '../../core/get-kernel.js'
import type { Kernel } from '../../core/kernel.js'
import { getIncarnation } from '../../core/registry/record.js'
import { getState } from '../../core/scope/state.js'
import type { TransferContext } from '../../core/transfer-types.js'
import { input, isObject } from '../../shared/checks.js'
import { badOption, TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { findDatabaseHandle } from '../handle.js'
import { chooseLocation } from '../isolation/strategies.js'
import { getLocationName, isSameLocation, type Location } from '../location.js'
import { Folders } from '../migrations/folders.js'
import { Fence, setUpFences } from '../placement/fence.js'
import { parsePlacementRequest } from '../placement/placement-request.js'
import { belongsTo, type PlacementRecord } from '../placement/placements.js'
import { resolvePlacementRequest } from '../placement/resolve-request.js'
import { DEFAULT_SERVER } from '../settings.js'
import type { PlacementRequest } from '../types.js'
import { dropSource, settleCopies } from './cleanup.js'
import { toTransferError } from './errors.js'
import { exportTenant } from './export.js'
import { Importer } from './import.js'
import { Locks } from './locks.js'
import { Move } from './move.js'
import { createTables, type Environment } from './prepare.js'
import { Sweeper } from './sweeper.js'
import { Semaphore } from './semaphore.js'
import type { DatabaseMover, MoveResult } from './types.js'

type Work<T> = (environment: Environment, locks: Locks, context: TransferContext) => Promise<T>

/** The connections that one transfer may need at once: two that hold locks, one that reads and one that writes. */
const CONNECTIONS = 4

/** Resolves to `undefined` if the app has no database plugin. */
export async function createDatabaseMover (
  app: FastifyInstance,
  { keepSourceFor }: { readonly keepSourceFor: number }
): Promise<DatabaseMover | undefined> {
  const kernel = getKernel(app)
  const handle = findDatabaseHandle(app.tenancy)
  if (handle === undefined) return undefined
  const { cluster, bindings, runModule, importSteps } = handle
  const { log } = app
  await cluster.copies.setUp()
  // Doing this now spares the first move a wait for every tenant's open transactions.
  await setUpFences(cluster, { server: DEFAULT_SERVER, database: null })
  handle.canMoveTenants = true
  const sweeper = kernel.scopes.detach(() => new Sweeper(cluster, log, keepSourceFor))
  kernel.shutdown.add(() => sweeper.stop())
  // Transfers that each held some of the pool's connections, and needed more, would wait for each other.
  const semaphore = new Semaphore(Math.max(1, Math.floor(cluster.central.settings.maxConnections / (2 * CONNECTIONS))))

  async function run<T> (tenantId: string, { signal, report }: TransferContext, work: Work<T>): Promise<T> {
    try {
      return await semaphore.run(signal, async () => await Locks.use(cluster, tenantId, signal, async (locks) => {
        const environment = { cluster, runModule, log, folders: await Folders.read(cluster.settings) }
        return await work(environment, locks, { signal: locks.signal, report })
      }))
    } catch (error) {
      throw toTransferError(error)
    }
  }

  async function getPlacement (tenant: Tenant): Promise<PlacementRecord> {
    const placement = await cluster.placements.get(tenant.id)
    if (placement?.state !== 'ready' || !belongsTo(placement, { incarnation: getIncarnation(tenant) })) {
      const message = `The tenant ${quote(tenant.slug)} has no database yet. Call tenants.provision() for it`
      throw new TenancyError('NOT_PROVISIONED', message)
    }
    await assertEnoughConnections(cluster, placement)
    return placement
  }

  /** A server that an earlier move could not clean up on must not keep the tenant from being restored or moved. */
  async function trySettleCopies ({ id: tenantId }: Tenant): Promise<void> {
    await settleCopies(cluster, tenantId).catch((err: unknown) => {
      log.warn({ err, tenantId }, 'could not clean up after a move; will try again')
    })
  }

  return {
    export: async (tenant, write, context) => await run(tenant.id, context, async (environment, locks, inner) => {
      while (true) {
        const placement = await getPlacement(tenant)
        const result = await exportTenant(environment, placement, write, locks, inner)
        if (!('closedBy' in result)) return result
        // This waits for a move that is switching. If it has died instead, the tenant is where it was.
        await locks.lockTenant()
        await new Fence(cluster, tenant.id, placement).findPlacement(result.closedBy)
      }
    }),

    async placeClone (original, given) {
      const { database = {} } = given as { database?: PlacementRequest }
      const isLeftToPlace = cluster.settings.place !== undefined && database?.isolation === undefined
      if (!isObject(database) || database.server !== undefined || isLeftToPlace) return {}
      return { database: { ...database, server: (await getPlacement(original)).server } }
    },

    async checkImport (tenant, given, dump, context) {
      const request = (given ?? {}) as PlacementRequest
      if (request.adopt === true) {
        throw new TenancyError('INVALID', 'An import creates its own tables or rows. Remove database.adopt')
      }
      const location = await chooseLocation(cluster, tenant.id, await resolvePlacementRequest(cluster, tenant, request))
      await assertEnoughConnections(cluster, location)
      return await run(tenant.id, context, async (environment, locks, inner) =>
        await new Importer(environment, dump, locks, inner).checkNew({ ...location, tenantId: tenant.id }))
    },

    loadOnProvision (attempt, dump, context) {
      importSteps.set(attempt, {
        async createTables (placement, folders) {
          context.report({ step: 'creating' })
          await createTables({ cluster, folders, runModule, log }, placement)
        },
        load: async (placement) => await run(placement.tenantId, context, async (environment, locks, inner) => {
          await locks.lockTenant()
          await new Importer(environment, dump, locks, inner).loadNew(placement)
        })
      })
    },

    checkRestore: async (tenant, dump, context) => await run(tenant.id, context, async (environment, locks, inner) =>
      await new Importer(environment, dump, locks, inner).checkRestore(await getPlacement(tenant))),

    async restore (scope, dump, beforeCommit, context) {
      const { tenant } = getState(scope).requireTenant()
      return await run(tenant.id, context, async (environment, locks, inner) => {
        await locks.lockTenant()
        await trySettleCopies(tenant)
        const importer = new Importer(environment, dump, locks, inner)
        return await importer.restore(await getPlacement(tenant), scope, bindings, beforeCommit)
      })
    },

    async move (tenant, given, { dryRun, leaveSharedRows }, context) {
      input.keys('The target of a move', given, ['isolation', 'server', 'name'])
      const move: Work<MoveResult> = async (environment, locks, inner) => {
        inner.report({ step: 'checking' })
        await locks.lockTenant()
        if (!dryRun) await trySettleCopies(tenant)
        const copies = await cluster.copies.listForTenant(tenant.id)
        const source = await getPlacement(tenant)
        const target = { ...await locateTarget(cluster, source, given as object), tenantId: tenant.id }
        const places = { from: await cluster.describe(source), to: await cluster.describe(target) }
        if (isSameLocation(source, target)) {
          return { status: 'unchanged', ...places, tables: [], leftOut: [], pauseMs: 0, sourceKeptUntil: null }
        }
        await assertEnoughConnections(cluster, target)
        const request = { tenant, source, target, copies, leaveSharedRows, keepSourceFor }
        const steps = new Move(kernel, environment, request, locks, inner)
        const plan = await steps.check()
        return dryRun ? { status: 'planned', ...places, ...plan } : { status: 'moved', ...places, ...await steps.run() }
      }
      const result = await run(tenant.id, context, move)
      if (result.status === 'moved') await announceMove(kernel, tenant, app)
      return result
    },

    dropSource: async (tenant, isDryRun, context) => await run(tenant.id, context, async (_environment, locks) => {
      await locks.lockTenant()
      const copies = await cluster.copies.listForTenant(tenant.id)
      const kept = copies.filter(({ state }) => state === 'kept' || state === 'switched')
      if (!isDryRun) await settleCopies(cluster, tenant.id, async (copy) => await dropSource(cluster, copy))
      return await Promise.all(kept.map(async (copy) => await cluster.describe(copy)))
    })
  }
}

async function assertEnoughConnections (cluster: Cluster, { server }: Location): Promise<void> {
  for (const name of [DEFAULT_SERVER, server]) {
    if ((await cluster.getServer(name).loadSettings()).maxConnections >= CONNECTIONS) continue
    throw badOption(`A transfer takes ${CONNECTIONS} connections to the server ${name}. Raise its maxConnections`)
  }
}

/** A field that is not given keeps the source's value. */
async function locateTarget (cluster: Cluster, source: PlacementRecord, given: object): Promise<Location> {
  const defined = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined))
  if (Object.keys(defined).length === 0) {
    throw new TenancyError('INVALID', 'The move has no target. Give it an isolation mode, a server or a name')
  }
  const unchanged = { isolation: source.isolation, server: source.server }
  const request = parsePlacementRequest(cluster.settings, { ...unchanged, ...defined })
  const { isolation, server = source.server } = request
  await cluster.assertServer(server)
  const isSameMode = isolation === source.isolation
  if (isSameMode && server === source.server && request.name === undefined) return source
  const name = request.name ?? (isSameMode && isolation !== 'row' ? getLocationName(source) : undefined)
  return await chooseLocation(cluster, source.tenantId, { ...request, name })
}

/** Other processes find the tenant without this, when its source refuses them. It only saves them that attempt. */
async function announceMove (kernel: Kernel, tenant: Tenant, { log }: FastifyInstance): Promise<void> {
  if (!kernel.store.writable) return
  await kernel.writer.edit(tenant.id, 'updated', (record) => ({ ...record })).catch((err: unknown) => {
    log.warn({ err, tenantId: tenant.id }, 'could not notify other processes of a move')
  })
}
