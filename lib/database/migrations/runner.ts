import { identifier } from '../../shared/postgres/quote.js'
import type { Cluster } from '../cluster.js'
import { getStrategy, toCommonGrantsKey } from '../isolation/strategies.js'
import type { Location } from '../location.js'
import type { PlacementRecord } from '../placement/placements.js'
import { needsReplication, replicateSharedTables } from '../replication/replicate.js'
import { DEFAULT_SERVER } from '../settings.js'
import { chooseAllIfEmpty, createChooser, writeBaseline, type BaselineRequest } from './apply/baseline.js'
import { MigrationEnvironment } from './apply/environment.js'
import { Migrator } from './apply/migrator.js'
import type { ModuleRunner } from './apply/modules.js'
import { RowModeMigrator, type GroupOutcome } from './apply/row-mode-migrator.js'
import { StopCondition } from './apply/stop-condition.js'
import type { MigrationTask, Outcome } from './apply/task.js'
import type { Folders } from './folders.js'
import { Ledger } from './ledger/ledger.js'
import { listNeverApplied } from './ledger/status.js'
import { createReport, EMPTY_REPORT, mergeSharedReport, type Report } from './report.js'
import { listRelationNames } from './rewrite/inventory.js'
import { isSchemaModule, type Folder, type Migration } from './script.js'

/** What is migrated as a unit: one tenant, or row tenants that use the same tables. `null` is the central database. */
export type Target = readonly [PlacementRecord, ...PlacementRecord[]] | null

export interface RunnerOptions {
  readonly runModule: ModuleRunner
  readonly beforeModuleSql?: MigrationTask['beforeModuleSql']
  /** Replaces the step that copies the replicated tables to a new tenant's database. */
  readonly replicate?: (location: Location) => Promise<void>
  readonly stop?: StopCondition
  /** How many row tenants run their per-tenant migrations at once. */
  readonly concurrency?: number
}

const CENTRAL_DATABASE = { server: DEFAULT_SERVER, database: null }
/** It has no entries, so the ledger is not compared with the folder. */
const NOTHING_TO_DO: Outcome = { done: [], entries: undefined }

/**
 * Applies one reading of the folders to any number of targets. Work that targets have in common, such as the shared
 * folder of one database, is done once. A migration that fails is in the report, and does not reject.
 */
export class MigrationRunner {
  readonly folders: Folders
  readonly #cluster: Cluster
  readonly #options: RunnerOptions & Required<Pick<RunnerOptions, 'stop' | 'concurrency'>>
  readonly #results = new Map<string, Promise<unknown>>()

  constructor (cluster: Cluster, folders: Folders, options: RunnerOptions) {
    const { stop = new StopCondition(), concurrency = 1 } = options
    this.folders = folders
    this.#cluster = cluster
    this.#options = { ...options, stop, concurrency }
  }

  async status (target: Target): Promise<Report> {
    const read = async (ledger: Ledger): Promise<Outcome> => ({ done: [], entries: await ledger.read() })
    const shared = await this.#runForSharedFolder(target, 'status', async ({ ledger }) => await read(ledger))
    return await this.#runAfterShared(shared, target, async () =>
      await this.#findRowMigrator(target)?.status() ?? await read(this.#getLedger(target)))
  }

  /** Whether the central folder has migrations, and none of them has been applied. */
  async isCentralUnmigrated (): Promise<boolean> {
    return this.folders.central.migrations.length > 0 && (await this.status(null)).entries?.length === 0
  }

  /**
   * `isNew` is for a tenant that is being created, and not adopted. A new row tenant also needs `runPerTenant`. `only`
   * limits a schema or a database to some of the tenants' migrations.
   */
  async migrate (target: Target, isNew: boolean = false, only?: readonly Migration[]): Promise<Report> {
    const isAdoption = target !== null && target[0].adopted && target[0].state !== 'ready'
    const migrate = async (task: MigrationTask): Promise<Outcome> => await new Migrator(this.#cluster, task).migrate()
    const shared = await this.#runForSharedFolder(target, 'migrate', isNew || isAdoption
      ? async (task) => await this.#migrateSharedForSignup(task)
      : migrate)
    return await this.#runAfterShared(shared, target, async () => {
      if (target !== null && (isNew || isAdoption)) await this.#replicate(target[0])
      if (isNew && await this.#hasAllRowTables(target)) {
        // This brings the grants up to date.
        await this.#createTask(target)
        return NOTHING_TO_DO
      }
      const rows = this.#findRowMigrator(target, true)
      if (rows !== undefined) return isNew || isAdoption ? await rows.prepareTables(isAdoption) : await rows.migrate()
      return await migrate({ ...await this.#createTask(target, true), isNew, isAdoption, ...only && { only } })
    })
  }

  /** What `migrate` leaves to do for a new tenant whose spare has had all migrations that are applied inside it. */
  async finishSpare (placement: PlacementRecord): Promise<Report> {
    const { sharesDatabase } = getStrategy(placement)
    const shared = sharesDatabase
      ? await this.#runForSharedFolder([placement], 'migrate', (task) => this.#migrateSharedForSignup(task))
      : EMPTY_REPORT
    return await this.#runAfterShared(shared, [placement], async () => {
      this.#cluster.missingPolicies.invalidate(placement)
      await this.#replicate(placement)
      // This brings the grants on the common tables up to date.
      if (sharesDatabase) await this.#createTask([placement])
      return NOTHING_TO_DO
    })
  }

  /** Runs one row tenant's per-tenant migrations. It does nothing for a schema or a database tenant. */
  async runPerTenant (tenant: PlacementRecord, isNew: boolean, baseline?: BaselineRequest): Promise<Report> {
    const rows = this.#findRowMigrator([tenant])
    if (rows === undefined) return EMPTY_REPORT
    const recorded = baseline && await rows.baseline(createChooser(this.folders.tenant, tenant, baseline), false)
    // The tables' ledger is not compared with the folder, so a signup works after a newer release has migrated them.
    const { done, failedMigration, error } = await rows.runPerTenant(isNew)
    if (error !== undefined && recorded !== undefined) {
      // A wrong baseline may be the cause. If it stayed, the next attempt would skip migrations.
      const ledger = Ledger.forRowTenant(this.#cluster, tenant)
      await ledger.write([ledger.buildDeleteSql(recorded.done)])
    }
    return { ...EMPTY_REPORT, migrations: done, failedMigration, error }
  }

  async rollback (target: Target, undo: readonly Migration[]): Promise<Report> {
    return await createReport(this.#getFolder(target), async () =>
      await this.#findRowMigrator(target)?.rollback(undo) ??
      await new Migrator(this.#cluster, { ...await this.#createTask(target), undo }).migrate())
  }

  async baseline (target: Target, request: BaselineRequest): Promise<Report> {
    const choose = createChooser(this.#getFolder(target), target?.[0], request)
    const shared = await this.#runForSharedFolder(target, 'baseline', (task) => this.#baselineSharedFolder(task))
    return await this.#runAfterShared(shared, target, async () =>
      await this.#findRowMigrator(target)?.baseline(choose, true) ??
      await writeBaseline(this.#cluster, await this.#createTask(target), choose))
  }

  /** Removes the entries that a baseline added. */
  async undoBaseline (placement: PlacementRecord, names: readonly string[]): Promise<void> {
    if (names.length === 0) return
    const ledger = Ledger.forLocation(this.#cluster, placement)
    const perTenant = getStrategy(placement).sharesTables ? [Ledger.forRowTenant(this.#cluster, placement)] : []
    await ledger.write([ledger, ...perTenant].map((each) => each.buildDeleteSql(names)))
  }

  async setUpDatabase (location: Location): Promise<void> {
    await this.#once(location, `setup ${location.server}`, async () => await this.#cluster.setUpDatabase(location))
  }

  /**
   * A newer release may have added migrations to the ledger, or changed a repeatable one. A signup must neither fail
   * because of that nor undo it, so it applies only what has never been applied.
   */
  async #migrateSharedForSignup (task: MigrationTask): Promise<Outcome> {
    const only = listNeverApplied(await task.ledger.read(), task.folder.migrations)
    return only.length === 0 ? NOTHING_TO_DO : await new Migrator(this.#cluster, { ...task, only }).migrate()
  }

  /** The tenant's migrations and its seed may refer to the replicated rows. */
  async #replicate (location: Location): Promise<void> {
    if (this.#options.replicate !== undefined) return await this.#options.replicate(location)
    if (!needsReplication(this.#cluster, location)) return
    // The central database may have no tenant of its own, and so may never have had the shared migrations.
    const { error } = await this.#runForSharedFolder(null, 'migrate', (task) => this.#migrateSharedForSignup(task))
    if (error !== undefined) throw error
    await replicateSharedTables(this.#cluster, location)
  }

  /** Whether the target is a row tenant whose tables have had all of this release's migrations, and perhaps more. */
  async #hasAllRowTables (target: Target): Promise<boolean> {
    if (target === null || !getStrategy(target[0]).sharesTables) return false
    const entries = await this.#getLedger(target).read()
    const forTables = this.folders.tenant.migrations.filter(({ isPerTenant }) => isPerTenant !== true)
    return entries.length > 0 && listNeverApplied(entries, forTables).length === 0
  }

  /** The shared folder's ledger gets every migration, if the ledger is empty and all the folder's tables exist. */
  async #baselineSharedFolder (task: MigrationTask): Promise<Outcome> {
    return await writeBaseline(this.#cluster, task, async (entries, sql) => {
      const { migrations } = task.folder
      // What a schema module creates is unknown until it has run, so the option stands in for that.
      const listed = migrations.some(isSchemaModule) ? this.#cluster.settings.sharedTables : []
      const names = [
        ...[...listRelationNames(migrations.map(({ up }) => up))].map(identifier),
        ...listed.map(({ schema, name }) => [...schema === undefined ? [] : [schema], name].map(identifier).join('.'))
      ]
      const existing = await sql`
        select from pg_catalog.unnest(${names}::text[]) as name
        where pg_catalog.to_regclass(name) is not null`
      return names.length > 0 && existing.count === names.length ? chooseAllIfEmpty(task.folder, entries) : []
    })
  }

  /** Does the work for the shared folder, in the target's database. */
  async #runForSharedFolder (
    target: Target,
    action: string,
    work: (task: MigrationTask) => Promise<Outcome>
  ): Promise<Report> {
    const database = target?.[0] ?? CENTRAL_DATABASE
    const folder = this.folders.shared
    if (folder.path === undefined) return EMPTY_REPORT
    const run = async (): Promise<Outcome> => await work({
      ...this.#createBaseTask(folder),
      ledger: Ledger.forDatabase(this.#cluster, database, 'shared'),
      environment: new MigrationEnvironment(this.folders.getDialect('shared'))
    })
    return await this.#once(database, `${action} shared ${database.server}`, () => createReport(folder, run))
  }

  /** Does the work for the target's own folder, unless the shared folder has failed, and merges the two reports. */
  async #runAfterShared (shared: Report, target: Target, work: () => Promise<GroupOutcome>): Promise<Report> {
    const hasFolder = target !== null || this.folders.central.path !== undefined
    if (shared.error !== undefined || !hasFolder) return mergeSharedReport(shared, EMPTY_REPORT)
    return mergeSharedReport(shared, await createReport(this.#getFolder(target), work))
  }

  /** Without per-tenant migrations, row tenants have only their tables' ledger, and a plain `Migrator` is enough. */
  #findRowMigrator (target: Target, withExtensions = false): RowModeMigrator | undefined {
    if (target === null || !getStrategy(target[0]).sharesTables) return undefined
    if (!this.folders.hasPerTenantMigrations) return undefined
    return new RowModeMigrator(this.#cluster, {
      ...this.#options,
      folder: this.folders.tenant,
      selected: target,
      createTask: async () => await this.#createTask(target, withExtensions)
    })
  }

  async #createTask (target: Target, withExtensions = false): Promise<MigrationTask> {
    const task = { ...this.#createBaseTask(this.#getFolder(target)), ledger: this.#getLedger(target) }
    if (target === null) return { ...task, environment: new MigrationEnvironment(this.folders.getDialect('central')) }
    const [placement] = target
    await this.setUpDatabase(placement)
    const key = `environment ${withExtensions} ${toCommonGrantsKey(placement)}`
    const environment = await this.#once(placement, key, async () =>
      await MigrationEnvironment.prepare(this.#cluster, placement, this.folders, withExtensions))
    return { ...task, placement, environment }
  }

  #createBaseTask (folder: Folder): Pick<MigrationTask, 'folder' | 'runModule' | 'beforeModuleSql' | 'signal'> {
    const { runModule, beforeModuleSql, stop: { signal } } = this.#options
    return { folder, runModule, beforeModuleSql, signal }
  }

  #getFolder (target: Target): Folder {
    return target === null ? this.folders.central : this.folders.tenant
  }

  #getLedger (target: Target): Ledger {
    if (target === null) return Ledger.forDatabase(this.#cluster, CENTRAL_DATABASE, 'central')
    return Ledger.forLocation(this.#cluster, target[0])
  }

  /** Caches work for a server's main database. A tenant's own database is visited only once, so nothing is kept. */
  async #once<T> ({ database }: Pick<Location, 'database'>, key: string, work: () => Promise<T>): Promise<T> {
    if (database !== null) return await work()
    if (!this.#results.has(key)) this.#results.set(key, work())
    return await (this.#results.get(key) as Promise<T>)
  }
}
