import { forEachLimited } from '../../../shared/concurrency.js'
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import type { PlacementRecord } from '../../placement/placements.js'
import { Ledger, readRowTenantLedgers } from '../ledger/ledger.js'
import { compareWithFolder, findDriftError, isPending } from '../ledger/status.js'
import type { Folder, Migration } from '../script.js'
import { writeBaseline, type BaselineChooser } from './baseline.js'
import { Migrator } from './migrator.js'
import { isWrongArgument } from './missing-client.js'
import type { StopCondition } from './stop-condition.js'
import type { MigrationTask, Outcome } from './task.js'

export interface TenantOutcome extends Outcome {
  /** The run stopped before it came to this tenant. */
  readonly isAborted?: boolean
}

export interface GroupOutcome extends Outcome {
  /** If row tenants can differ: each selected tenant's outcome, which includes that of the tables. */
  readonly byTenant?: ReadonlyMap<string, TenantOutcome>
}

export interface RowModeOptions {
  readonly folder: Folder
  /** The tenants that the call is about. They all use the same tables. */
  readonly selected: readonly [PlacementRecord, ...PlacementRecord[]]
  /** Creates the task for the tables' ledger. */
  readonly createTask: () => Promise<MigrationTask>
  readonly stop: StopCondition
  readonly concurrency: number
}

type Work = Pick<MigrationTask, 'only' | 'undo' | 'isNew'>

/**
 * The tables' ledger holds this checksum for a per-tenant migration that any tenant has begun. If the file then loses
 * its marker, or is read by a version that knows no marker, it counts as edited and is not run again over all rows.
 */
export const PLACEHOLDER_CHECKSUM = 'per-tenant'

const isPerTenant = (migration: Migration): boolean => migration.isPerTenant === true

export function toPlaceholder (migration: Migration): Migration {
  return { ...migration, checksum: PLACEHOLDER_CHECKSUM, fileChecksum: undefined }
}

/** Splits the migrations into consecutive groups that are either all per-tenant or all not. */
function groupByKind (migrations: readonly Migration[]): Migration[][] {
  const groups: Migration[][] = []
  for (const [index, migration] of migrations.entries()) {
    const previous = migrations[index - 1]
    if (previous === undefined || isPerTenant(previous) !== isPerTenant(migration)) groups.push([])
    groups.at(-1)?.push(migration)
  }
  return groups
}

/**
 * Migrates row tenants if the folder has per-tenant migrations. The tables have one ledger, and each tenant has another
 * for its per-tenant migrations. A change to the tables waits until every tenant has had the per-tenant migrations that
 * precede it. An instance serves one call.
 */
export class RowModeMigrator {
  readonly #cluster: Cluster
  readonly #options: RowModeOptions
  readonly #tableLedger: Ledger
  /** The folder with placeholders for its per-tenant migrations, as the tables' ledger records it. */
  readonly #tableFolder: Folder
  /** Only the per-tenant migrations, as a tenant's ledger records them. */
  readonly #tenantFolder: Folder
  readonly #tenantOutcomes = new Map<string, Omit<TenantOutcome, 'entries'>>()
  #tableOutcome: Omit<Outcome, 'entries'> = { done: [] }

  constructor (cluster: Cluster, options: RowModeOptions) {
    const { folder, selected } = options
    const withPlaceholders = folder.migrations.map((each) => isPerTenant(each) ? toPlaceholder(each) : each)
    this.#cluster = cluster
    this.#options = options
    this.#tableLedger = Ledger.forLocation(cluster, selected[0])
    this.#tableFolder = { ...folder, migrations: withPlaceholders }
    this.#tenantFolder = { ...folder, migrations: folder.migrations.filter(isPerTenant) }
  }

  /** Reads the ledgers, and combines them with what this instance has done so far. */
  async status (): Promise<GroupOutcome> {
    const { selected } = this.#options
    const tenantEntries = await readRowTenantLedgers(this.#cluster, selected)
    const perTenantNames = new Set(this.#tenantFolder.migrations.map(({ name }) => name))
    const tableEntries = (await this.#tableLedger.read())
      .filter(({ name, checksum }) => !perTenantNames.has(name) || checksum !== PLACEHOLDER_CHECKSUM)
    const tables = this.#tableOutcome
    const byTenant = new Map(selected.map(({ tenantId }): [string, TenantOutcome] => {
      const own = this.#tenantOutcomes.get(tenantId)
      const done = this.#sortNames([...tables.done, ...own?.done ?? []])
      return [tenantId, { ...tables, ...own, done, entries: [...tenantEntries.get(tenantId) ?? [], ...tableEntries] }]
    }))
    const done = this.#sortNames([...tables.done, ...[...this.#tenantOutcomes.values()].flatMap((each) => each.done)])
    const failure = [...byTenant.values()].find(({ error }) => error !== undefined)
    const anyTenantEntries = new Map([...tenantEntries.values()].flat().map((entry) => [entry.name, entry]))
    return { ...failure, ...tables, done, entries: [...anyTenantEntries.values(), ...tableEntries], byTenant }
  }

  async migrate (): Promise<GroupOutcome> {
    const { folder, selected } = this.#options
    const before = await this.status()
    const hasDrifted = ({ entries = [] }: Outcome): boolean =>
      findDriftError(compareWithFolder(entries, folder), folder) !== undefined
    if ([...before.byTenant?.values() ?? []].some(hasDrifted)) return before

    const pending = await this.#listPendingTableChanges()
    const perTenant: Migration[] = []
    let followsPerTenant = false
    for (const group of groupByKind(folder.migrations)) {
      if (group.some(isPerTenant)) {
        perTenant.push(...group)
        followsPerTenant = true
        continue
      }
      // If the tables have already moved past a per-tenant migration, a tenant that lacks it does not hold up others.
      const mustWait = followsPerTenant && pending.has(group[0] as Migration)
      if (mustWait && !await this.#runForAllTenants({ only: perTenant })) return await this.status()
      const hasPending = group.some((each) => pending.has(each))
      if (hasPending && !await this.#runForTables({ only: group })) return await this.status()
      followsPerTenant = false
    }
    await this.#runForTenants(selected, { only: perTenant })
    return await this.status()
  }

  /**
   * Migrates the tables for their first tenant. Adopted tables also hold the rows of tenants that will be adopted
   * later, so they stop before the first per-tenant migration that this tenant lacks.
   */
  async prepareTables (isAdoption: boolean): Promise<GroupOutcome> {
    const { folder: { migrations }, selected: [tenant] } = this.#options
    const { pending } = compareWithFolder(await Ledger.forRowTenant(this.#cluster, tenant).read(), this.#tenantFolder)
    const end = isAdoption ? migrations.findIndex(({ name }) => name === pending[0]) : -1
    const only = migrations.slice(0, end === -1 ? undefined : end).filter((each) => !isPerTenant(each))
    await this.#runForTables({ only })
    return await this.status()
  }

  /** Runs the per-tenant migrations that the tables are ready for, and leaves the tables as they are. */
  async runPerTenant (isNew: boolean): Promise<GroupOutcome> {
    const { folder: { migrations }, selected } = this.#options
    const [next] = await this.#listPendingTableChanges()
    const only = migrations.slice(0, next && migrations.indexOf(next)).filter(isPerTenant)
    await this.#runForTenants(selected, { only, isNew })
    return await this.status()
  }

  async rollback (undo: readonly Migration[]): Promise<GroupOutcome> {
    for (const group of groupByKind(undo)) {
      const isForTenants = group.some(isPerTenant)
      const work = { undo: group }
      const isDone = isForTenants ? await this.#runForAllTenants(work) : await this.#runForTables(work)
      if (!isDone) break
      if (isForTenants) await this.#tableLedger.write([this.#tableLedger.buildDeleteSql(group.map(({ name }) => name))])
    }
    const outcome = await this.status()
    const inUndoOrder = ({ done, ...rest }: TenantOutcome): TenantOutcome =>
      ({ ...rest, done: undo.map(({ name }) => name).filter((name) => done.includes(name)) })
    const byTenant = new Map([...outcome.byTenant ?? []].map(([id, each]) => [id, inUndoOrder(each)]))
    return { ...inUndoOrder(outcome), byTenant }
  }

  /** Without `withTables`, it changes only the selected tenants' own ledgers. */
  async baseline (choose: BaselineChooser, withTables: boolean): Promise<GroupOutcome> {
    const { selected, concurrency, createTask } = this.#options
    const task = await createTask()
    const chosen = withTables ? await this.#baselineTables(task, choose) : undefined
    const chooseForTenant = chosen === undefined ? choose : () => chosen
    await forEachLimited(selected, concurrency, async (tenant) => {
      const { done } = await writeBaseline(this.#cluster, this.#toTenantTask(task, tenant), chooseForTenant)
      this.#tenantOutcomes.set(tenant.tenantId, { done })
    })
    return await this.status()
  }

  /** Resolves to the migrations that were chosen. */
  async #baselineTables (task: MigrationTask, choose: BaselineChooser): Promise<readonly Migration[]> {
    const cluster = this.#cluster
    const tenants = await cluster.placements.listRowTenants(this.#options.selected[0])
    let chosen: readonly Migration[] = []
    const { done } = await writeBaseline(cluster, { ...task, folder: this.#tableFolder }, async (entries, sql) => {
      // If a file became per-tenant after it was applied to the tables, it has already run for every tenant.
      const { edited } = compareWithFolder(entries, this.#tableFolder)
      const upserts = this.#tenantFolder.migrations
        .filter(({ name }) => edited.includes(name))
        .flatMap((migration) => tenants.map((tenant) => Ledger.forRowTenant(cluster, tenant).buildUpsertSql(migration)))
      if (upserts.length > 0) await sql.unsafe(upserts.join(';\n'))
      chosen = await choose(entries, sql)
      return chosen
    })
    this.#tableOutcome = { done }
    return chosen
  }

  /** In the folder's order. */
  async #listPendingTableChanges (): Promise<Set<Migration>> {
    const entries = new Map((await this.#tableLedger.read()).map((entry) => [entry.name, entry]))
    const { migrations } = this.#options.folder
    return new Set(migrations.filter((each) => !isPerTenant(each) && isPending(each, entries.get(each.name))))
  }

  /** Resolves to whether all of the work was done. */
  async #runForTables (work: Work): Promise<boolean> {
    const task = { ...await this.#options.createTask(), folder: this.#tableFolder, ...work }
    const { entries, done, ...failure } = await new Migrator(this.#cluster, task).migrate()
    this.#tableOutcome = { done: [...this.#tableOutcome.done, ...done], ...failure }
    return failure.error === undefined
  }

  /** Includes the tenants that were not selected. Resolves to whether all of the work was done. */
  async #runForAllTenants (work: Work): Promise<boolean> {
    const { selected } = this.#options
    if (await this.#runForTenants(await this.#cluster.placements.listRowTenants(selected[0]), work)) return true
    const hasFailed = (tenantId: string): boolean => this.#tenantOutcomes.get(tenantId)?.error !== undefined
    const [tenantId, { error, failedMigration }] = [...this.#tenantOutcomes].find(([id]) => hasFailed(id)) ?? ['', {}]
    if (error === undefined || selected.some((tenant) => hasFailed(tenant.tenantId))) return false
    // Only a tenant that was not selected has failed. The selected tenants' results must say why they are still behind.
    const message = `A per-tenant migration failed for the tenant ${quote(tenantId)}, which shares these tables. ` +
      'Later ones wait for it'
    const blocked = new TenancyError('MIGRATION_FAILED', message, { cause: error.cause ?? error })
    this.#tableOutcome = { ...this.#tableOutcome, failedMigration, error: blocked }
    return false
  }

  /** Resolves to whether all of the work was done. */
  async #runForTenants (tenants: readonly PlacementRecord[], work: Work): Promise<boolean> {
    const { stop, concurrency, createTask } = this.#options
    const { only = [], undo } = work
    const ledgers = await readRowTenantLedgers(this.#cluster, tenants)
    const withWork = tenants.filter(({ tenantId }) => {
      const entries = ledgers.get(tenantId) ?? []
      const { pending, edited } = compareWithFolder(entries, this.#tenantFolder)
      // The migrator is what reports an edited file.
      if (edited.length > 0) return true
      if (undo !== undefined) return undo.some(({ name }) => entries.some((entry) => entry.name === name))
      return only.some(({ name }) => pending.includes(name))
    })
    if (withWork.length === 0) return true
    const task = await createTask()
    await this.#tableLedger.write(only.map((migration) => this.#tableLedger.buildInsertSql(toPlaceholder(migration))))
    let isAllDone = true
    await forEachLimited(withWork, concurrency, async (tenant) => {
      const { entries, done, ...rest }: TenantOutcome = stop.isMet
        ? { done: [], entries: undefined, isAborted: true }
        : await new Migrator(this.#cluster, { ...this.#toTenantTask(task, tenant), ...work }).migrate()
      const doneBefore = this.#tenantOutcomes.get(tenant.tenantId)?.done ?? []
      this.#tenantOutcomes.set(tenant.tenantId, { done: [...doneBefore, ...done], ...rest })
      if (rest.error !== undefined) stop.recordFailure(tenant.tenantId)
      isAllDone &&= rest.error === undefined && rest.isAborted !== true
    })
    // These may be migrations of Kysely or Knex, which must not count as edited once migrationClient is set.
    const errors = withWork.map(({ tenantId }) => this.#tenantOutcomes.get(tenantId)?.error)
    if (errors.some((error) => isWrongArgument(error) || isWrongArgument(error?.cause))) {
      const modules = only.filter(({ up }) => up.moduleExport !== undefined).map(({ name }) => name)
      await this.#tableLedger.write([this.#tableLedger.buildDeleteUnusedSql(modules, PLACEHOLDER_CHECKSUM)])
    }
    return isAllDone
  }

  #toTenantTask (task: MigrationTask, placement: PlacementRecord): MigrationTask {
    return { ...task, placement, ledger: Ledger.forRowTenant(this.#cluster, placement), folder: this.#tenantFolder }
  }

  /** Puts the names in the folder's order, with those that the folder lacks at the end. */
  #sortNames (names: readonly string[]): string[] {
    const left = new Set(names)
    return [...this.#options.folder.migrations.map(({ name }) => name).filter((name) => left.delete(name)), ...left]
  }
}
