// What the two database plugins have in common: everything but `scope.db`.
import type { FastifyInstance } from 'fastify'
import pgTypes from 'pg-types'
import { getKernel } from '../core/get-kernel.js'
import { Publisher } from '../core/monitoring/publisher.js'
import { parseId } from '../core/registry/fields.js'
import { centralOwner } from '../core/scope/owners.js'
import type { ResourceOwner } from '../core/scope/types.js'
import type { Tenancy } from '../core/tenancy.js'
import { badOption, TenancyError } from '../shared/errors.js'
import { createPool } from './adapters/pg/pool.js'
import type { PgContext } from './adapters/pg/query.js'
import type { TenantPool } from './adapters/pg/types.js'
import { boot } from './boot.js'
import { Cluster } from './cluster.js'
import { runDoctor } from './doctor/doctor.js'
import { Bindings } from './executor/bindings.js'
import { createExecutorFactory, type ExecutorFactory } from './executor/executor.js'
import { ReadableTenants } from './executor/readable-tenants.js'
import { findDatabaseHandle, setDatabaseHandle, type DatabaseHandle } from './handle.js'
import { createMigrations } from './migrations/api.js'
import { createModuleRunner } from './migrations/apply/module-runner.js'
import { assertNotPlacedElsewhere } from './placement/placement-request.js'
import { checkServerHealth } from './pool/health-check.js'
import { createDatabaseProvisioner } from './provisioner.js'
import { startBackgroundReplication } from './replication/background.js'
import { replicateEverywhere } from './replication/replicate.js'
import type { DatabaseSettings } from './settings.js'
import { SpareKeeper } from './spares/keeper.js'
import { Spares } from './spares/spares.js'
import type { PlacementRequest } from './types.js'

/** How a plugin adds a query layer of its own, beside `pg`. */
export interface QueryLayer {
  addResources (createExecutor: ExecutorFactory): void
  /** What a central or a shared migration module is given, since it has no scope. */
  createCentralResources (createExecutor: ExecutorFactory): object
}

export async function setUpDatabase (
  app: FastifyInstance,
  settings: DatabaseSettings,
  layer?: QueryLayer
): Promise<void> {
  const kernel = getKernel(app)
  const { tenancy, log } = app
  if (findDatabaseHandle(tenancy) !== undefined) {
    throw badOption(
      'The app has a database plugin already. Register only fastify-tenancy/database or fastify-tenancy/postgres'
    )
  }
  const cluster = new Cluster(settings, { detach: kernel.scopes.detach, log })
  kernel.shutdown.add(async () => await cluster.close())
  const checkDynamicServers = await boot(cluster, log).catch(async (error: unknown) => {
    await cluster.close()
    throw error
  })
  if (settings.findServer !== undefined) app.addHook('onReady', async () => checkDynamicServers())

  // A query goes from a query layer's view to an executor, which sends it with its tenant's binding.
  const { scopes, hooks } = kernel
  const bindings = new Bindings(cluster, new ReadableTenants(kernel, cluster), hooks, () => scopes.hasContexts)
  const toExecutorFactory = (source: Pick<Bindings, 'get'>): ExecutorFactory =>
    createExecutorFactory(source, { scopes, log }, settings.idleTransactionTimeout)
  const toPgContext = (createExecutor: ExecutorFactory): PgContext =>
    ({ createExecutor, scopes, log, types: settings.types ?? pgTypes, getStats: () => cluster.stats() })
  const pgContext = toPgContext(toExecutorFactory(bindings))
  const view = (owner: ResourceOwner): TenantPool => createPool(pgContext, owner)
  layer?.addResources(pgContext.createExecutor)
  kernel.resources.addReplaceable('pg', { view }, { current: tenancy, central: tenancy.central })
  const replicate: DatabaseHandle['replicate'] = async (options) =>
    await kernel.work.track(() => replicateEverywhere(cluster, options))
  kernel.resources.addReplaceableMember('replicate', replicate, tenancy)
  startBackgroundReplication(cluster, log)

  const publisher = new Publisher('fastify-tenancy:migrate', kernel.publisherContext)
  const runModule = createModuleRunner(kernel, bindings, (binding) => {
    const createBound = toExecutorFactory({ get: () => binding })
    return { pg: createPool(toPgContext(createBound), centralOwner), ...layer?.createCentralResources(createBound) }
  })
  const spares = new Spares(cluster, runModule, log)
  const importSteps: DatabaseHandle['importSteps'] = new WeakMap()
  const handle: DatabaseHandle = { cluster, pgContext, bindings, runModule, replicate, spares, importSteps }
  setDatabaseHandle(tenancy, handle)
  tenancy.addProvisioner('database', createDatabaseProvisioner(handle, publisher))
  if (settings.spares !== undefined) {
    const keeper = handle.spareKeeper = new SpareKeeper(cluster, spares, log)
    kernel.stats.add('spares', () => keeper.stats())
    kernel.shutdown.add(async () => await keeper.close())
    if (process.env.FASTIFY_TENANCY_CLI !== '1') app.addHook('onReady', async () => keeper.start())
  }

  hooks.add('checkProvision', async (handle, input) =>
    await assertNotPlacedElsewhere(cluster.placements, handle, input.database as PlacementRequest | undefined))
  hooks.add('requiredContexts', () =>
    settings.tableContexts.map(({ context, table }) => ({ name: context, requiredBy: `The table ${table}` })))
  kernel.stats.add('connections', () => cluster.stats())
  for (const name of settings.servers.keys()) {
    const check = () => checkServerHealth(cluster.getServer(name))
    kernel.readiness.add('servers', name, check, { probe: 'database', server: name })
  }

  const migrations = kernel.work.trackMethods(createMigrations(kernel, cluster, publisher, runModule, spares))
  const members: Pick<Tenancy, 'migrations' | 'placement' | 'seed' | 'doctor'> = {
    migrations,
    doctor: async () => await kernel.work.track(async () => [
      ...await runDoctor(kernel, cluster, migrations, log, handle.canMoveTenants === true),
      ...await spares.findProblems()
    ]),

    async placement (id) {
      const record = await cluster.placements.get(parseId(id))
      return record === undefined || record.state === 'purged' ? null : await cluster.describe(record)
    },

    async seed (id) {
      if (settings.seed === undefined) {
        throw new TenancyError('UNSUPPORTED', 'There is nothing to seed with. Give the database plugin a seed function')
      }
      await tenancy.run(id, settings.seed)
    }
  }
  Object.assign(tenancy, members)
}
