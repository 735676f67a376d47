import { setUp } from '../../shared/postgres/versioned-setup.js'
import type { Cluster } from '../cluster.js'
import type { PlacementRow, Site } from '../placement/placements.js'
import { DEFAULT_SERVER } from '../settings.js'
import { DATABASE_STEPS } from '../sql/system-tables.js'
import { allIfEmpty, toChoice, writeBaseline, type BaselineRequest } from './apply/baseline.js'
import { MigrationEnvironment } from './apply/environment.js'
import type { Folders } from './folders.js'
import type { Job, Outcome } from './apply/task.js'
import { Target } from './ledger/ledger.js'
import { Migrator } from './apply/migrator.js'
import type { ModuleHost } from './apply/modules.js'
import { afterShared, NOTHING, toReport, type Report } from './report.js'
import { relationsNamedIn } from './rewrite/inventory.js'
import { RowSite, type RowOutcome } from './apply/row-mode-migrator.js'
import type { Folder, Migration } from './script.js'
import { StopCondition } from './apply/stop-condition.js'

/** The placement of a tenant, or those of row tenants that share their tables. `null` is the central database. */
export type Place = readonly [PlacementRow, ...PlacementRow[]] | null

export interface RunOptions {
  readonly modules: ModuleHost
  readonly stop?: StopCondition
  /** How many row tenants have their per-tenant migrations at once. */
  readonly concurrency?: number
}

/**
 * One reading of the folders, applied to any number of places. What they have in common is done once, and a failure is
 * in the report.
 */
export class Run {
  readonly folders: Folders
  readonly #cluster: Cluster
  readonly #options: Required<RunOptions>
  readonly #once = new Map<string, Promise<unknown>>()

  constructor (
    cluster: Cluster,
    folders: Folders,
    { modules, stop = new StopCondition(), concurrency = 1 }: RunOptions
  ) {
    this.folders = folders
    this.#cluster = cluster
    this.#options = { modules, stop, concurrency }
  }

  async status (place: Place): Promise<Report> {
    const read = async (target: Target): Promise<Outcome> => ({ done: [], ledger: await target.read() })
    return await this.#both(place, 'status', async (job) => await read(job.target), async () =>
      await this.#rowSite(place, false)?.status() ?? await read(this.#targetOf(place)))
  }

  /** `isNew` is for a tenant that is being created, and not adopted. The first row tenant then still needs `join`. */
  async migrate (place: Place, isNew: boolean = false): Promise<Report> {
    const isAdoption = place !== null && place[0].adopted && place[0].state !== 'ready'
    return await this.#both(
      place,
      'migrate',
      async (job) => await new Migrator(this.#cluster, job).migrate(),
      async () => {
        const site = this.#rowSite(place, true)
        if (site !== undefined) return isNew || isAdoption ? await site.prepareTables(isAdoption) : await site.migrate()
        return await new Migrator(this.#cluster, { ...await this.#jobFor(place, true), isNew, isAdoption }).migrate()
      }
    )
  }

  /** Runs the per-tenant migrations of a tenant that comes to the shared rows. It leaves their tables as they are. */
  async join (tenant: PlacementRow, isNew: boolean, baseline?: BaselineRequest): Promise<Report> {
    const site = this.#rowSite([tenant], false)
    if (site === undefined) return NOTHING
    const marked =
      baseline === undefined ? [] : (await site.baseline(toChoice(this.folders.tenant, tenant, baseline), false)).done
    // The tables' own ledger plays no part: a signup goes on while a newer release has migrated them.
    const { done, failedMigration, error } = await site.join(isNew)
    // The baseline may be why it failed, and must not outlast this attempt to skip a migration in the next.
    const target = Target.ofRowTenant(this.#cluster, tenant)
    if (error !== undefined) await target.server.use(target, async (sql) => await sql.unsafe(target.forgetSql(marked)))
    return { ...NOTHING, migrations: done, failedMigration, error }
  }

  async rollback (place: Place, undo: readonly Migration[]): Promise<Report> {
    return await toReport(
      this.#folderOf(place),
      async () =>
        (await this.#rowSite(place, false)?.rollback(undo)) ??
        (await new Migrator(this.#cluster, { ...(await this.#jobFor(place, false)), undo }).migrate())
    )
  }

  /** The shared folder's ledger gets every migration if it is empty and its tables are all there. */
  async baseline (place: Place, request: BaselineRequest): Promise<Report> {
    const choice = toChoice(this.#folderOf(place), place?.[0], request)
    return await this.#both(
      place,
      'baseline',
      async (job) =>
        await writeBaseline(this.#cluster, job, async (ledger, sql) => {
          const names = [...relationsNamedIn(job.folder.migrations.map(({ up }) => up))]
          const found = await sql`
        select from pg_catalog.unnest(${names}::text[]) as name where pg_catalog.to_regclass(pg_catalog.quote_ident(name)) is not null`
          return names.length > 0 && found.count === names.length ? allIfEmpty(job.folder, ledger) : []
        }),
      async () =>
        (await this.#rowSite(place, false)?.baseline(choice, true)) ??
        (await writeBaseline(this.#cluster, await this.#jobFor(place, false), choice))
    )
  }

  /** Takes a baseline back. */
  async forget (site: PlacementRow, names: readonly string[]): Promise<void> {
    const targets = [
      Target.ofSite(this.#cluster, site),
      ...(site.isolation === 'row' ? [Target.ofRowTenant(this.#cluster, site)] : [])
    ]
    if (names.length === 0) return
    await this.#cluster
      .server(site.server)
      .use(site, async (sql) => await sql.unsafe(targets.map((target) => target.forgetSql(names)).join(';\n')))
  }

  async setUpDatabase (site: Pick<Site, 'server' | 'database'>): Promise<void> {
    await this.#shared(site.database, `setup ${site.server}`, async () => await setUpDatabase(this.#cluster, site))
  }

  /** The shared folder in the place's database, and if that went well, the place's own. */
  async #both (
    place: Place,
    action: string,
    forShared: (job: Job) => Promise<Outcome>,
    forOwn: () => Promise<RowOutcome>
  ): Promise<Report> {
    const { server, database } = place?.[0] ?? { server: DEFAULT_SERVER, database: null }
    const { shared: folder, central } = this.folders
    const shared =
      folder.path === undefined
        ? NOTHING
        : await this.#shared(
          database,
            `${action} shared ${server}`,
            async () =>
              await toReport(
                folder,
                async () =>
                  await forShared({
                    ...this.#baseJob(folder),
                    target: Target.ofDatabase(this.#cluster, server, database, 'shared'),
                    environment: new MigrationEnvironment(this.folders.dialectOf('shared'))
                  })
              )
        )
    const hasOwn = place !== null || central.path !== undefined
    return afterShared(
      shared,
      shared.error === undefined && hasOwn ? await toReport(this.#folderOf(place), forOwn) : NOTHING
    )
  }

  /** `undefined` unless the place is one of shared rows and the folder has per-tenant migrations. */
  #rowSite (place: Place, withExtensions: boolean): RowSite | undefined {
    const folder = this.folders.tenant
    if (place?.[0].isolation !== 'row' || !folder.migrations.some(({ isPerTenant }) => isPerTenant)) return undefined
    return new RowSite(this.#cluster, {
      ...this.#options,
      folder,
      chosen: place,
      job: async () => await this.#jobFor(place, withExtensions)
    })
  }

  async #jobFor (place: Place, withExtensions: boolean): Promise<Job> {
    const job = { ...this.#baseJob(this.#folderOf(place)), target: this.#targetOf(place) }
    if (place === null) return { ...job, environment: new MigrationEnvironment(this.folders.dialectOf('central')) }
    const [site] = place
    await this.setUpDatabase(site)
    const key =
      `environment ${withExtensions} ${site.server} ` +
      `${site.isolation === 'row' ? `row ${site.schema}` : site.isolation}`
    const environment = await this.#shared(site.database, key, async () =>
      await MigrationEnvironment.prepare(this.#cluster, site, this.folders, withExtensions))
    return { ...job, site, environment }
  }

  #baseJob (folder: Folder): Pick<Job, 'folder' | 'modules' | 'signal'> {
    return { folder, modules: this.#options.modules, signal: this.#options.stop.signal }
  }

  #folderOf (place: Place): Folder {
    return place === null ? this.folders.central : this.folders.tenant
  }

  #targetOf (place: Place): Target {
    return place === null
      ? Target.ofDatabase(this.#cluster, DEFAULT_SERVER, null, 'central')
      : Target.ofSite(this.#cluster, place[0])
  }

  /** Once per key for a server's main database. A tenant's own database comes up only once anyway. */
  async #shared<T> (database: string | null, key: string, work: () => Promise<T>): Promise<T> {
    if (database !== null) return await work()
    if (!this.#once.has(key)) this.#once.set(key, work())
    return await (this.#once.get(key) as Promise<T>)
  }
}

/** Makes the plugin's own tables in a database, if they are not there. */
export async function setUpDatabase (
  cluster: Cluster,
  { server, database }: Pick<Site, 'server' | 'database'>
): Promise<void> {
  await cluster
    .server(server)
    .use({ database }, async (sql) => await setUp(sql, cluster.settings.systemSchema, 'database', DATABASE_STEPS))
}
