import { forEachLimited } from '../../../shared/concurrency.js'
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import type { PlacementRow } from '../../placement/placements.js'
import { writeBaseline, type BaselineChoice } from './baseline.js'
import type { Job, Outcome } from './task.js'
import { driftOf, isPending, readRowTenantLedgers, standingOf, Target } from '../ledger/ledger.js'
import { Migrator } from './migrator.js'
import type { Folder, Migration } from '../script.js'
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

type Work = Pick<Job, 'only' | 'undo' | 'isNew'>

/**
 * The tables' ledger holds this checksum for a per-tenant migration that any tenant has begun. If the file then loses
 * its marker, or a release that knows no marker reads it, it shows as edited and does not run again over all the rows.
 */
const PLACEHOLDER_CHECKSUM = 'per-tenant'

const asPlaceholder = (migration: Migration): Migration => ({
  ...migration,
  checksum: PLACEHOLDER_CHECKSUM,
  fileChecksum: undefined
})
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
 * One call's work on the shared rows, for a folder with per-tenant migrations. The tables have one ledger, and each
 * tenant has another for those. A change to the tables waits until every tenant has had the per-tenant migrations
 * before it.
 */
export class RowSite {
  readonly #cluster: Cluster
  readonly #options: RowSiteOptions
  readonly #target: Target
  /** The folder as the tenants' ledgers know it, and as that of the tables does. */
  readonly #tenantFolder: Folder
  readonly #tableFolder: Folder
  readonly #tenantOutcomes = new Map<string, Omit<TenantOutcome, 'ledger'>>()
  #tableOutcome: Omit<Outcome, 'ledger'> = { done: [] }

  constructor (cluster: Cluster, options: RowSiteOptions) {
    const { folder, chosen } = options
    this.#cluster = cluster
    this.#options = options
    this.#target = Target.ofSite(cluster, chosen[0])
    this.#tenantFolder = { ...folder, migrations: folder.migrations.filter(isPerTenant) }
    this.#tableFolder = {
      ...folder,
      migrations: folder.migrations.map((each) => isPerTenant(each) ? asPlaceholder(each) : each)
    }
  }

  async status (): Promise<RowOutcome> {
    const { chosen } = this.#options
    const ledgers = await readRowTenantLedgers(this.#cluster, chosen)
    const perTenant = new Set(this.#tenantFolder.migrations.map(({ name }) => name))
    const ofTables = (await this.#target.read()).filter(
      ({ name, checksum }) => !perTenant.has(name) || checksum !== PLACEHOLDER_CHECKSUM
    )
    const tables = this.#tableOutcome
    const byTenant = new Map(chosen.map(({ tenantId }): [string, TenantOutcome] => {
      const own = this.#tenantOutcomes.get(tenantId)
      const done = this.#inOrder([...tables.done, ...own?.done ?? []])
      return [tenantId, { ...tables, ...own, done, ledger: [...ledgers.get(tenantId) ?? [], ...ofTables] }]
    }))
    const done = this.#inOrder([...tables.done, ...[...this.#tenantOutcomes.values()].flatMap((each) => each.done)])
    const failure = [...byTenant.values()].find(({ error }) => error !== undefined)
    const ofAnyTenant = new Map([...ledgers.values()].flat().map((entry) => [entry.name, entry]))
    return { ...failure, ...tables, done, ledger: [...ofAnyTenant.values(), ...ofTables], byTenant }
  }

  async migrate (): Promise<RowOutcome> {
    const { folder, chosen } = this.#options
    const before = await this.status()
    if (
      [...(before.byTenant?.values() ?? [])].some(
        ({ ledger = [] }) => driftOf(standingOf(ledger, folder)) !== undefined
      )
    ) {
      return before
    }
    const pending = await this.#pendingChanges()
    const perTenant: Migration[] = []
    let awaitsTenants = false
    for (const group of groupsOf(folder.migrations)) {
      if (group.some(isPerTenant)) {
        perTenant.push(...group)
        awaitsTenants = true
        continue
      }
      // Once the tables have moved past a per-tenant migration, a tenant that lacks it holds up nobody else.
      awaitsTenants &&= group.slice(0, 1).some((first) => pending.has(first))
      if (awaitsTenants && !await this.#forEveryone({ only: perTenant })) return await this.status()
      if (group.some((each) => pending.has(each)) && !(await this.#changeTables({ only: group }))) {
        return await this.status()
      }
      awaitsTenants = false
    }
    await this.#forTenants(chosen, { only: perTenant })
    return await this.status()
  }

  /**
   * For the first tenant, which then joins. Tables that are being adopted hold the rows of tenants that are still to
   * come, so they stop before the first per-tenant migration that this one lacks.
   */
  async prepareTables (isAdoption: boolean): Promise<RowOutcome> {
    const { folder, chosen: [tenant] } = this.#options
    const { pending } = standingOf(await Target.ofRowTenant(this.#cluster, tenant).read(), this.#tenantFolder)
    const end = isAdoption ? folder.migrations.findIndex(({ name }) => name === pending[0]) : -1
    await this.#changeTables({
      only: folder.migrations.slice(0, end === -1 ? undefined : end).filter((each) => !isPerTenant(each))
    })
    return await this.status()
  }

  /** For tenants that come to tables which are in use: the per-tenant migrations that those tables are ready for. */
  async join (isNew: boolean): Promise<RowOutcome> {
    const { folder: { migrations }, chosen } = this.#options
    const [next] = await this.#pendingChanges()
    await this.#forTenants(chosen, {
      only: migrations.slice(0, next && migrations.indexOf(next)).filter(isPerTenant),
      isNew
    })
    return await this.status()
  }

  async rollback (undo: readonly Migration[]): Promise<RowOutcome> {
    for (const group of groupsOf(undo)) {
      if (
        !(await (group.some(isPerTenant) ? this.#forEveryone({ undo: group }) : this.#changeTables({ undo: group })))
      ) {
        break
      }
      if (group.some(isPerTenant)) await this.#execute([this.#target.forgetSql(group.map(({ name }) => name))])
    }
    const outcome = await this.status()
    const newestFirst = ({ done, ...rest }: TenantOutcome): TenantOutcome =>
      ({ ...rest, done: undo.map(({ name }) => name).filter((name) => done.includes(name)) })
    return {
      ...newestFirst(outcome),
      byTenant: new Map([...outcome.byTenant ?? []].map(([id, each]) => [id, newestFirst(each)]))
    }
  }

  /** Without `withTables`, it leaves the tables' own ledger alone. */
  async baseline (choose: BaselineChoice, withTables: boolean): Promise<RowOutcome> {
    const job = await this.#options.job()
    let forTenants = choose
    if (withTables) {
      const everyone = await this.#cluster.placements.rowTenants(this.#options.chosen[0])
      const { done } = await writeBaseline(
        this.#cluster,
        { ...job, folder: this.#tableFolder },
        async (ledger, sql) => {
          // A file that gained its marker after it was applied to the tables has run for every tenant.
          const { edited } = standingOf(ledger, this.#tableFolder)
          const records = this.#tenantFolder.migrations
            .filter(({ name }) => edited.includes(name))
            .flatMap((migration) =>
              everyone.map((tenant) => Target.ofRowTenant(this.#cluster, tenant).recordSql(migration))
            )
          if (records.length > 0) await sql.unsafe(records.join(';\n'))
          const chosen = await choose(ledger, sql)
          forTenants = () => chosen
          return chosen
        }
      )
      this.#tableOutcome = { done }
    }
    await forEachLimited(this.#options.chosen, this.#options.concurrency, async (tenant) => {
      this.#tenantOutcomes.set(tenant.tenantId, {
        done: (await writeBaseline(this.#cluster, this.#jobOf(job, tenant), forTenants)).done
      })
    })
    return await this.status()
  }

  /** The pending migrations that change the tables, in order. */
  async #pendingChanges (): Promise<Set<Migration>> {
    const entries = new Map((await this.#target.read()).map((entry) => [entry.name, entry]))
    return new Set(
      this.#options.folder.migrations.filter((each) => !isPerTenant(each) && isPending(each, entries.get(each.name)))
    )
  }

  /** This and the next two resolve to whether all of the work was done. */
  async #changeTables (work: Work): Promise<boolean> {
    const { ledger, done, ...failure } = await new Migrator(this.#cluster, {
      ...await this.#options.job(),
      folder: this.#tableFolder,
      ...work
    }).migrate()
    this.#tableOutcome = { done: [...this.#tableOutcome.done, ...done], ...failure }
    return failure.error === undefined
  }

  async #forEveryone (work: Work): Promise<boolean> {
    const { chosen } = this.#options
    if (await this.#forTenants(await this.#cluster.placements.rowTenants(chosen[0]), work)) return true
    // Where no chosen tenant failed, their results would not otherwise show why the tables were left as they are.
    const hasFailed = (tenantId: string): boolean => this.#tenantOutcomes.get(tenantId)?.error !== undefined
    const [tenantId, { error, failedMigration }] = [...this.#tenantOutcomes].find(([id]) => hasFailed(id)) ?? ['', {}]
    if (error === undefined || chosen.some((tenant) => hasFailed(tenant.tenantId))) return false
    const message =
      `A per-tenant migration failed for the tenant ${quote(tenantId)}, which shares these tables. ` +
      'Later ones wait for it'
    this.#tableOutcome = {
      ...this.#tableOutcome,
      failedMigration,
      error: new TenancyError('MIGRATION_FAILED', message, { cause: error.cause ?? error })
    }
    return false
  }

  async #forTenants (tenants: readonly PlacementRow[], work: Work): Promise<boolean> {
    const { stop, concurrency } = this.#options
    const ledgers = await readRowTenantLedgers(this.#cluster, tenants)
    const behind = tenants.filter(({ tenantId }) => {
      const ledger = ledgers.get(tenantId) ?? []
      const { pending, edited } = standingOf(ledger, this.#tenantFolder)
      return (
        edited.length > 0 ||
        (work.undo?.some(({ name }) => ledger.some((entry) => entry.name === name)) ??
          work.only?.some(({ name }) => pending.includes(name)))
      )
    })
    if (behind.length === 0) return true
    const job = await this.#options.job()
    await this.#execute(work.only?.map((migration) => this.#target.insertSql(asPlaceholder(migration))) ?? [])
    let isThrough = true
    await forEachLimited(behind, concurrency, async (tenant) => {
      const { ledger, done, ...rest }: TenantOutcome = stop.isMet
        ? { done: [], ledger: undefined, isAborted: true }
        : await new Migrator(this.#cluster, { ...this.#jobOf(job, tenant), ...work }).migrate()
      this.#tenantOutcomes.set(tenant.tenantId, {
        done: [...this.#tenantOutcomes.get(tenant.tenantId)?.done ?? [], ...done],
        ...rest
      })
      if (rest.error !== undefined) stop.noteFailure(tenant.tenantId)
      isThrough &&= rest.error === undefined && rest.isAborted !== true
    })
    return isThrough
  }

  #jobOf (job: Job, tenant: PlacementRow): Job {
    return { ...job, site: tenant, target: Target.ofRowTenant(this.#cluster, tenant), folder: this.#tenantFolder }
  }

  async #execute (statements: readonly string[]): Promise<void> {
    if (statements.length > 0) {
      await this.#target.server.use(this.#target, async (sql) => await sql.unsafe(statements.join(';\n')))
    }
  }

  /** In the folder's order, and then those that it lacks. */
  #inOrder (names: readonly string[]): string[] {
    const left = new Set(names)
    return [...this.#options.folder.migrations.map(({ name }) => name).filter((name) => left.delete(name)), ...left]
  }
}
