import type { Cluster } from '../database/cluster.js'
import type { Site } from '../database/placements.js'
import { DEFAULT_SERVER } from '../database/settings.js'
import { DATABASE_STEPS } from '../database/system-tables.js'
import { TenancyError } from '../errors.js'
import { setUp } from '../postgres/versioned-setup.js'
import { quote } from '../util/text.js'
import { readMigrations } from './files/folder.js'
import { dialectOf, Ground } from './environment.js'
import { driftOf, standingOf, Target, type LedgerEntry, type Standing } from './ledger.js'
import { Migrator, type Job, type Outcome } from './migrator.js'
import { relationsNamedIn } from './rewrite/compile.js'
import type { Migration } from './script.js'
import type { MigrationResult } from './types.js'

export type Report = Omit<MigrationResult, 'tenantId' | 'slug' | 'status' | 'reason'>

/** A tenant's site, or `null` for the central database. */
export type Place = NonNullable<Job['site']> | null

export interface Folders {
  readonly tenant: readonly Migration[]
  readonly central: readonly Migration[]
  readonly shared: readonly Migration[]
}

export const NOTHING: Report = { migrations: [], pending: [], level: null, edited: [], missing: [] }

export async function readFolders ({ settings: { folders } }: Cluster): Promise<Folders> {
  const read = async (folder: string | undefined): Promise<Migration[]> => folder === undefined ? [] : await readMigrations(folder)
  return { tenant: await read(folders.tenant), central: await read(folders.central), shared: await read(folders.shared) }
}

/** How many migrations lie up to and including the named one. */
export function countThrough (migrations: readonly Migration[], through: string): number {
  const wanted = through.trim().replace(/\.sql$/i, '')
  const index = migrations.findIndex(({ name }) => name === wanted)
  if (index === -1) throw new TenancyError('INVALID', `There is no migration named ${quote(through)}`)
  return index + 1
}

/** One reading of the folders, applied to any number of places. What they have in common is done once, and a failure is in the report. */
export class Run {
  readonly folders: Folders
  readonly #cluster: Cluster
  readonly #signal: AbortSignal | undefined
  readonly #once = new Map<string, Promise<unknown>>()

  constructor (cluster: Cluster, folders: Folders, signal?: AbortSignal) {
    this.folders = folders
    this.#cluster = cluster
    this.#signal = signal
  }

  migrationsOf (place: Place): readonly Migration[] {
    return place === null ? this.folders.central : this.folders.tenant
  }

  async status (place: Place): Promise<Report & { readonly recorded?: readonly LedgerEntry[] }> {
    const read = async (target: Target): Promise<Outcome> => ({ done: [], ledger: await target.read() })
    let recorded: readonly LedgerEntry[] | undefined
    const report = await this.#both(place, 'status', async (job) => await read(job.target), async () => {
      const outcome = await read(this.#targetOf(place))
      recorded = outcome.ledger
      return outcome
    })
    return { ...report, ...recorded !== undefined && { recorded } }
  }

  async migrate (place: Place, isFresh: boolean = false): Promise<Report> {
    return await this.#both(place, 'migrate', async (job) => await new Migrator(this.#cluster, job).migrate(), async () =>
      await new Migrator(this.#cluster, { ...await this.#jobFor(place, this.migrationsOf(place)), isFresh }).migrate())
  }

  async rollback (place: Place, undo: readonly Migration[]): Promise<Report> {
    return await this.#report(this.migrationsOf(place), async () => await new Migrator(this.#cluster, { ...await this.#jobFor(place, []), undo }).migrate())
  }

  /** With no `count`, an empty ledger gets every migration and any other gains none. The shared folder's does if its tables are all there. */
  async baseline (place: Place, count: number | undefined): Promise<Report> {
    const allIfEmpty = (ledger: readonly LedgerEntry[]): number => ledger.length === 0 ? Infinity : 0
    return await this.#both(place, 'baseline', async (job) => {
      const names = [...relationsNamedIn(job.migrations.map(({ up }) => up))]
      const found = await job.target.server.use(job.target, async (sql) => await sql`
        select from pg_catalog.unnest(${names}::text[]) as name where pg_catalog.to_regclass(pg_catalog.quote_ident(name)) is not null`)
      return await new Migrator(this.#cluster, job).baseline(names.length > 0 && found.count === names.length ? allIfEmpty : () => 0)
    }, async () => await new Migrator(this.#cluster, await this.#jobFor(place, [])).baseline((ledger) => count ?? allIfEmpty(ledger)))
  }

  /** Takes a baseline back. */
  async forget (site: Site, names: readonly string[]): Promise<void> {
    const target = this.#targetOf(site)
    if (names.length > 0) await target.server.use(target, async (sql) => await sql.unsafe(names.map((name) => target.forgetSql(name)).join(';\n')))
  }

  async setUpDatabase ({ server, database }: Pick<Site, 'server' | 'database'>): Promise<void> {
    const { systemSchema } = this.#cluster.settings
    await this.#shared(database, `setup ${server}`, async () =>
      await this.#cluster.server(server).use({ database }, async (sql) => await setUp(sql, systemSchema, 'database', DATABASE_STEPS)))
  }

  /** The shared folder in the place's database, and if that went well, the place's own. */
  async #both (place: Place, action: string, forShared: (job: Job) => Promise<Outcome>, forOwn: () => Promise<Outcome>): Promise<Report> {
    const { server, database } = place ?? { server: DEFAULT_SERVER, database: null }
    const migrations = this.folders.shared
    const shared = this.#cluster.settings.folders.shared === undefined
      ? NOTHING
      : await this.#shared(database, `${action} shared ${server}`, async () => await this.#report(migrations, async () =>
        await forShared({ target: Target.ofDatabase(this.#cluster, server, database, 'shared'), ground: new Ground(dialectOf(this.#cluster)), migrations, signal: this.#signal })))
    const hasOwn = place !== null || this.#cluster.settings.folders.central !== undefined
    const own = shared.error === undefined && hasOwn ? await this.#report(this.migrationsOf(place), forOwn) : NOTHING
    const joined = (key: 'migrations' | keyof Omit<Standing, 'level'>): string[] => [...shared[key].map((name) => `shared/${name}`), ...own[key]]
    return {
      ...own,
      ...shared.error !== undefined && { error: shared.error },
      ...shared.failedMigration !== undefined && { failedMigration: `shared/${shared.failedMigration}` },
      migrations: joined('migrations'),
      pending: joined('pending'),
      edited: joined('edited'),
      missing: joined('missing')
    }
  }

  async #report (migrations: readonly Migration[], work: () => Promise<Outcome>): Promise<Report> {
    const { done, ledger, ...failure } = await work().catch((cause: unknown): Outcome => ({
      done: [], ledger: undefined, error: cause instanceof TenancyError ? cause : new TenancyError('MIGRATION_FAILED', 'The database could not be made ready for its migrations', { cause })
    }))
    if (ledger === undefined) return { ...NOTHING, ...failure }
    const standing = standingOf(ledger, migrations)
    const error = failure.error ?? driftOf(standing)
    return { migrations: done, ...standing, ...failure, ...error !== undefined && { error } }
  }

  async #jobFor (place: Place, withExtensionsOf: readonly Migration[]): Promise<Job> {
    const job = { target: this.#targetOf(place), migrations: this.migrationsOf(place), signal: this.#signal }
    if (place === null) return { ...job, ground: new Ground(dialectOf(this.#cluster)) }
    await this.setUpDatabase(place)
    const key = `ground ${withExtensionsOf.length} ${place.server} ${place.isolation === 'row' ? `row ${place.schema}` : place.isolation}`
    return { ...job, site: place, ground: await this.#shared(place.database, key, async () => await Ground.prepare(this.#cluster, place, withExtensionsOf, this.folders.central)) }
  }

  #targetOf (place: Place): Target {
    return place === null ? Target.ofDatabase(this.#cluster, DEFAULT_SERVER, null, 'central') : Target.ofSite(this.#cluster, place)
  }

  /** Once per key for a server's main database. A tenant's own database comes up only once anyway. */
  async #shared<T> (database: string | null, key: string, work: () => Promise<T>): Promise<T> {
    if (database !== null) return await work()
    if (!this.#once.has(key)) this.#once.set(key, work())
    return await (this.#once.get(key) as Promise<T>)
  }
}
