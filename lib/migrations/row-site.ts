import type { Cluster } from '../database/cluster.js'
import type { PlacementRow } from '../database/placements.js'
import { TenancyError } from '../errors.js'
import { forEachLimited } from '../util/concurrency.js'
import { quote } from '../util/text.js'
import { writeBaseline, type BaselineChoice } from './baseline.js'
import type { Job, Outcome } from './job.js'
import { driftOf, isPending, readRowTenantLedgers, standingOf, Target, type LedgerEntry } from './ledger.js'
import { Migrator } from './migrator.js'
import type { Folder, Migration } from './script.js'
import type { StopCondition } from './stop-condition.js'

export interface TenantOutcome extends Outcome {
  /** The run stopped before it came to this tenant. */
  readonly isAborted?: boolean
}

export interface RowOutcome extends Outcome {
  /** Where the folder has per-tenant migrations: the outcome for each chosen tenant, that of the tables included. */
  readonly byTenant?: ReadonlyMap<string, TenantOutcome>
}

export interface RowSiteOptions {
  readonly folder: Folder
  /** The tenants that the call is about. There is at least one. */
  readonly chosen: readonly [PlacementRow, ...PlacementRow[]]
  /** The job for the tables' own ledger. */
  readonly job: () => Promise<Job>
  readonly stop: StopCondition
  readonly concurrency: number
}

const isPerTenant = (migration: Migration): boolean => migration.isPerTenant === true

/** Runs of migrations that are all per-tenant, or all not. */
function groupsOf (migrations: readonly Migration[]): Migration[][] {
  const groups: Migration[][] = []
  for (const [at, migration] of migrations.entries()) {
    const previous = migrations[at - 1]
    if (previous === undefined || isPerTenant(previous) !== isPerTenant(migration)) groups.push([])
    groups.at(-1)?.push(migration)
  }
  return groups
}

/**
 * One call's work on the shared rows, for a folder with per-tenant migrations. The tables have one ledger, and each tenant
 * has another for those. A change to the tables waits until every tenant has had the per-tenant migrations before it.
 */
export class RowSite {
  readonly #cluster: Cluster
  readonly #options: RowSiteOptions
  readonly #perTenant: Folder
  readonly #tenants = new Map<string, Omit<TenantOutcome, 'ledger'>>()
  #tables: Omit<Outcome, 'ledger'> = { done: [] }

  constructor (cluster: Cluster, options: RowSiteOptions) {
    this.#cluster = cluster
    this.#options = options
    this.#perTenant = { ...options.folder, migrations: options.folder.migrations.filter(isPerTenant) }
  }

  async status (): Promise<RowOutcome> {
    const { chosen, folder } = this.#options
    const tables = await this.#readTables()
    const ledgers = await readRowTenantLedgers(this.#cluster, chosen)
    const perTenant = new Set(this.#perTenant.migrations.map(({ name }) => name))
    // A file that gained its marker after it was applied to the tables shows as edited, until a baseline accepts that.
    const edited = new Set(standingOf(tables, folder).edited)
    const ofTables = tables.filter(({ name }) => !perTenant.has(name) || edited.has(name))
    const byTenant = new Map(chosen.map(({ tenantId }): [string, TenantOutcome] => {
      const own = this.#tenants.get(tenantId)
      const done = this.#inOrder([...this.#tables.done, ...own?.done ?? []])
      return [tenantId, { ...this.#tables, ...own, done, ledger: [...ledgers.get(tenantId) ?? [], ...ofTables] }]
    }))
    const done = this.#inOrder([...this.#tables.done, ...[...this.#tenants.values()].flatMap((each) => each.done)])
    const failure = [...byTenant.values()].find(({ error }) => error !== undefined)
    const anyTenants = new Map([...ledgers.values()].flat().map((entry) => [entry.name, entry]))
    return { ...failure, ...this.#tables, done, ledger: [...anyTenants.values(), ...ofTables], byTenant }
  }

  /** `newTenant` is the id of a chosen tenant that is still being created, and takes no part. */
  async migrate (newTenant?: string): Promise<RowOutcome> {
    const { folder: { migrations }, folder } = this.#options
    const chosen = this.#options.chosen.filter(({ tenantId }) => tenantId !== newTenant)
    const tables = await this.#readTables()
    if (driftOf(standingOf(tables, folder)) !== undefined) return await this.status()
    const end = this.#pendingChanges(tables).at(-1) ?? -1
    const isThrough = await this.#eachGroup(migrations.slice(0, end + 1), chosen, 'only')
    if (isThrough) await this.#forTenants(chosen, { only: migrations.slice(end + 1).filter(isPerTenant) })
    return await this.status()
  }

  /** For tenants that join tables which others already use: the per-tenant migrations that those tables are ready for. */
  async join (isNew: boolean): Promise<RowOutcome> {
    const [end] = this.#pendingChanges(await this.#readTables())
    await this.#forTenants(this.#options.chosen, { only: this.#options.folder.migrations.slice(0, end).filter(isPerTenant), isNew })
    return await this.status()
  }

  async rollback (undo: readonly Migration[]): Promise<RowOutcome> {
    await this.#eachGroup(undo, this.#options.chosen, 'undo')
    const outcome = await this.status()
    const newestFirst = ({ done, ...rest }: TenantOutcome): TenantOutcome =>
      ({ ...rest, done: undo.map(({ name }) => name).filter((name) => done.includes(name)) })
    return { ...newestFirst(outcome), byTenant: new Map([...outcome.byTenant ?? []].map(([id, each]) => [id, newestFirst(each)])) }
  }

  /** Without `withTables`, it leaves the tables' own ledger alone. */
  async baseline (choose: BaselineChoice, withTables: boolean): Promise<RowOutcome> {
    const job = await this.#options.job()
    let forTenants = choose
    if (withTables) {
      const only = job.folder.migrations.filter((migration) => !isPerTenant(migration))
      const { done } = await writeBaseline(this.#cluster, { ...job, only }, async (ledger, sql) => {
        const chosen = await choose(ledger, sql)
        const recorded = this.#perTenant.migrations.filter(({ name }) => ledger.some((entry) => entry.name === name))
        forTenants = () => [...chosen, ...recorded]
        return chosen
      })
      this.#tables = { done }
    }
    await forEachLimited(this.#options.chosen, this.#options.concurrency, async (tenant) => {
      this.#tenants.set(tenant.tenantId, { done: (await writeBaseline(this.#cluster, this.#jobOf(job, tenant), forTenants)).done })
    })
    return await this.status()
  }

  /** The positions of the pending migrations that change the tables. */
  #pendingChanges (tables: readonly LedgerEntry[]): number[] {
    const entries = new Map(tables.map((entry) => [entry.name, entry]))
    return this.#options.folder.migrations.flatMap((each, at) => !isPerTenant(each) && isPending(each, entries.get(each.name)) ? at : [])
  }

  /** Resolves to whether all of it was done, for the tables and for every tenant that uses them. */
  async #eachGroup (migrations: readonly Migration[], chosen: readonly PlacementRow[], key: 'only' | 'undo'): Promise<boolean> {
    for (const group of groupsOf(migrations)) {
      if (group.some(isPerTenant)) {
        const ready = await this.#cluster.placements.rowTenants(this.#options.chosen[0])
        const everyone = [...new Map([...ready, ...chosen].map((tenant) => [tenant.tenantId, tenant])).values()]
        if (!await this.#forTenants(everyone, { [key]: group })) return this.#explainWait(chosen)
        continue
      }
      const { ledger, done, ...failure } = await new Migrator(this.#cluster, { ...await this.#options.job(), [key]: group }).migrate()
      this.#tables = { done: [...this.#tables.done, ...done], ...failure }
      if (failure.error !== undefined) return false
    }
    return true
  }

  /** Where no chosen tenant failed, their results would not otherwise show why the tables were left as they are. */
  #explainWait (chosen: readonly PlacementRow[]): false {
    const failed = [...this.#tenants].filter(([, { error }]) => error !== undefined)
    const [[tenantId, { error, failedMigration }] = ['', {}]] = failed
    if (error === undefined || failed.some(([id]) => chosen.some((tenant) => tenant.tenantId === id))) return false
    const message = `The migration ${quote(failedMigration)} failed for the tenant ${quote(tenantId)}, which shares these tables. Later ones wait for it`
    this.#tables = { ...this.#tables, failedMigration, error: new TenancyError('MIGRATION_FAILED', message, { cause: error.cause ?? error }) }
    return false
  }

  async #forTenants (tenants: readonly PlacementRow[], work: Pick<Job, 'only' | 'undo' | 'isNew'>): Promise<boolean> {
    const { stop, concurrency } = this.#options
    const ledgers = await readRowTenantLedgers(this.#cluster, tenants)
    const hasWork = ({ tenantId }: PlacementRow): boolean => {
      const entries = new Map(ledgers.get(tenantId)?.map((entry) => [entry.name, entry]))
      return work.undo?.some(({ name }) => entries.has(name)) ?? work.only?.some((each) => isPending(each, entries.get(each.name))) ?? false
    }
    const behind = tenants.filter(hasWork)
    if (behind.length === 0) return true
    const job = await this.#options.job()
    let isThrough = true
    await forEachLimited(behind, concurrency, async (tenant) => {
      const { ledger, done, ...rest }: TenantOutcome = stop.isMet
        ? { done: [], ledger: undefined, isAborted: true }
        : await new Migrator(this.#cluster, { ...this.#jobOf(job, tenant), ...work }).migrate()
      this.#tenants.set(tenant.tenantId, { done: [...this.#tenants.get(tenant.tenantId)?.done ?? [], ...done], ...rest })
      if (rest.error !== undefined) stop.noteFailure(tenant.tenantId)
      isThrough &&= rest.error === undefined && rest.isAborted !== true
    })
    return isThrough
  }

  #jobOf (job: Job, tenant: PlacementRow): Job {
    return { ...job, site: tenant, target: Target.ofRowTenant(this.#cluster, tenant), folder: this.#perTenant }
  }

  async #readTables (): Promise<LedgerEntry[]> {
    return await Target.ofSite(this.#cluster, this.#options.chosen[0]).read()
  }

  /** In the folder's order, and then those that it lacks. */
  #inOrder (names: readonly string[]): string[] {
    const left = new Set(names)
    return [...this.#options.folder.migrations.map(({ name }) => name).filter((name) => left.delete(name)), ...left]
  }
}
