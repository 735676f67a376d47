import type { DatabaseSettings } from '../settings.js'
import type { Isolation } from '../types.js'
import { FileCache } from './files/file-cache.js'
import { inspectFolder, NO_FOLDER, type Inspection } from './files/folder.js'
import { badMigrations, type MigrationProblem } from './problems.js'
import { compile, type Compiled } from './rewrite/compile.js'
import type { Dialect } from './rewrite/dialect.js'
import { buildInventory, Inventory, listRelationNames } from './rewrite/inventory.js'
import type { Folder, Migration } from './script.js'

/** What a folder is applied to: the tenants of one isolation mode, the central database, or every database. */
export type FolderUse = Isolation | 'central' | 'shared'

const caches = new WeakMap<DatabaseSettings['folders'], FileCache>()

/** The app's three folders of migrations, as they were when they were read. */
export class Folders {
  readonly tenant: Folder
  readonly central: Folder
  readonly shared: Folder
  readonly #settings: DatabaseSettings
  readonly #isTrial: boolean
  /** What each folder's schema modules have created, as far as ledgers have been read. */
  readonly #created: ReadonlyMap<Folder, Inventory>
  readonly #dialects = new Map<FolderUse, Dialect>()
  #tenantRelations: ReadonlySet<string> | undefined

  private constructor (
    settings: DatabaseSettings,
    tenant: Folder,
    central: Folder,
    shared: Folder,
    isTrial: boolean = false,
    created: ReadonlyMap<Folder, Inventory> = new Map()
  ) {
    this.#created = created
    this.#settings = settings
    this.#isTrial = isTrial
    this.tenant = tenant
    this.central = central
    this.shared = shared
  }

  /**
   * Parses only the files that have changed since the last call. Throws if a file cannot be read or understood, and the
   * error then also lists the statements that cannot run.
   */
  static async read (settings: DatabaseSettings): Promise<Folders> {
    const cache = caches.get(settings.folders) ?? new FileCache()
    caches.set(settings.folders, cache)
    const { folders: paths } = settings
    const inspect = async (path: string | undefined): Promise<Inspection> => path === undefined
      ? { folder: NO_FOLDER, problems: [] }
      : await inspectFolder(path, cache, Object.values(paths), settings.createMigrationClient !== undefined)
    const [tenant, central, shared] = await Promise.all([
      inspect(paths.tenant),
      inspect(paths.central),
      inspect(paths.shared)
    ])
    const folders = new Folders(settings, tenant.folder, central.folder, shared.folder)
    const problems = [tenant, central, shared].flatMap((each) => each.problems)
    if (problems.length === 0) return folders
    throw badMigrations([...problems, ...folders.usesAtBoot.flatMap((use) => folders.findProblems(use))])
  }

  /** The names of the tables and SQL views that the tenants' migrations create. */
  get tenantRelations (): ReadonlySet<string> {
    this.#tenantRelations ??= this.listRelations(this.tenant)
    return this.#tenantRelations
  }

  /** The same for any of the three folders. */
  listRelations (folder: Folder): ReadonlySet<string> {
    const created = this.#created.get(folder)?.relations ?? []
    return new Set([...listRelationNames(folder.migrations.map(({ up }) => up)), ...created])
  }

  get hasPerTenantMigrations (): boolean {
    return this.tenant.migrations.some(({ isPerTenant }) => isPerTenant)
  }

  /** The uses to check at boot. Tenants can have any mode, but only the default mode is sure to be used. */
  get usesAtBoot (): FolderUse[] {
    return ['shared', 'central', this.#settings.isolation]
  }

  /** The same folders, without the statements whose effects would reach beyond a scratch database. */
  forTrial (): Folders {
    return new Folders(this.#settings, this.tenant, this.central, this.shared, true)
  }

  /** The same folders, with only some of the tenants' migrations. */
  only (isIncluded: (migration: Migration) => boolean): Folders {
    const tenant = { ...this.tenant, migrations: this.tenant.migrations.filter(isIncluded) }
    return new Folders(this.#settings, tenant, this.central, this.shared, this.#isTrial)
  }

  /** The same folders, with more knowledge of what the schema modules of one of them create. */
  withCreated (folder: Folder, inventory: Inventory): Folders {
    const merged = new Inventory().merge(this.#created.get(folder) ?? new Inventory()).merge(inventory)
    const created = new Map(this.#created).set(folder, merged)
    return new Folders(this.#settings, this.tenant, this.central, this.shared, this.#isTrial, created)
  }

  get (use: FolderUse): Folder {
    return use === 'central' || use === 'shared' ? this[use] : this.tenant
  }

  /** Its `keptNames` and `publicNames` are empty, because those have to be read from a database. */
  getDialect (use: FolderUse): Dialect {
    const { sharedTables, sharedSchemas, rowSchema } = this.#settings
    const mode = use === 'shared' ? 'central' : use
    const dialect = this.#dialects.get(use) ?? {
      mode,
      sharedTables: new Set(
        sharedTables.map(({ schema = 'public', name }) => (schema === 'public' ? name : `${schema}.${name}`))
      ),
      keptNames: new Map(),
      publicNames: new Set(),
      isTrial: this.#isTrial,
      sharedSchemas,
      rowSchema,
      own: this.#buildInventory(this.get(use)),
      common: mode === 'central' ? new Inventory() : this.#buildInventory(this.central, this.shared)
    }
    this.#dialects.set(use, dialect)
    return dialect
  }

  /** Finds what keeps these migrations from running. By default it looks at the whole folder. */
  findProblems (
    use: FolderUse,
    migrations: readonly Migration[] = this.get(use).migrations,
    direction: 'up' | 'down' = 'up'
  ): MigrationProblem[] {
    return this.#compile(use, migrations, direction).flatMap(({ problems }) => problems)
  }

  /** Finds files that are not run, and statements that may not do what was meant. */
  findWarnings (use: FolderUse): string[] {
    const { warnings, migrations } = this.get(use)
    return [
      ...warnings,
      ...this.#compile(use, migrations, 'up').flatMap((compiled) => compiled.warnings.map(({ message }) => message))
    ]
  }

  #buildInventory (...folders: Folder[]): Inventory {
    const migrations = folders.flatMap((folder) => folder.migrations)
    const inventory = buildInventory(migrations.flatMap(({ up, down }) => down === undefined ? [up] : [up, down]))
    for (const created of folders.flatMap((folder) => this.#created.get(folder) ?? [])) inventory.merge(created)
    return inventory
  }

  #compile (use: FolderUse, migrations: readonly Migration[], direction: 'up' | 'down'): Compiled[] {
    return migrations.flatMap((migration) => {
      const script = migration[direction]
      return script === undefined ? [] : compile(migration, script, this.getDialect(use))
    })
  }
}
