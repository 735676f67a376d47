import type { DatabaseSettings } from '../settings.js'
import type { Isolation } from '../types.js'
import { FileCache } from './files/file-cache.js'
import { inspectFolder, NO_FOLDER, type Inspection } from './files/folder.js'
import { badMigrations, type MigrationProblem } from './problems.js'
import { compile, type Compiled } from './rewrite/compile.js'
import type { Dialect } from './rewrite/dialect.js'
import { buildInventory, type Inventory } from './rewrite/inventory.js'
import type { Folder, Migration } from './script.js'

/** What a folder is applied to: the tenants of one mode, or one of the two other kinds of database. */
export type Use = Isolation | 'central' | 'shared'

const TARGETS = { schema: 'own', row: 'rows', database: 'database', central: 'central', shared: 'central' } as const
const caches = new WeakMap<DatabaseSettings['folders'], FileCache>()

const inventoryOfFolders = (...folders: Folder[]): Inventory =>
  buildInventory(
    folders.flatMap(({ migrations }) => migrations.flatMap(({ up, down }) => (down === undefined ? [up] : [up, down])))
  )

/** One reading of an app's three folders of migrations. */
export class Folders {
  readonly tenant: Folder
  readonly central: Folder
  readonly shared: Folder
  readonly #settings: DatabaseSettings
  readonly #isTrial: boolean
  readonly #dialects = new Map<Use, Dialect>()

  private constructor (
    settings: DatabaseSettings,
    tenant: Folder,
    central: Folder,
    shared: Folder,
    isTrial: boolean = false
  ) {
    this.#settings = settings
    this.#isTrial = isTrial
    this.tenant = tenant
    this.central = central
    this.shared = shared
  }

  /**
   * Parses only the files that have changed since the last call. If it throws, the error lists the statements' problems
   * too.
   */
  static async read (settings: DatabaseSettings): Promise<Folders> {
    const cache = caches.get(settings.folders) ?? new FileCache()
    caches.set(settings.folders, cache)
    const { folders: paths } = settings
    const inspect = async (path: string | undefined): Promise<Inspection> =>
      path === undefined ? { folder: NO_FOLDER, problems: [] } : await inspectFolder(path, cache, Object.values(paths))
    const [tenant, central, shared] = await Promise.all([
      inspect(paths.tenant),
      inspect(paths.central),
      inspect(paths.shared)
    ])
    const folders = new Folders(settings, tenant.folder, central.folder, shared.folder)
    const problems = [tenant, central, shared].flatMap((each) => each.problems)
    if (problems.length === 0) return folders
    throw badMigrations([...problems, ...folders.usesAtBoot.flatMap((use) => folders.problemsOf(use))])
  }

  /** Tenants can have any mode, but only the default one is sure to be used. */
  get usesAtBoot (): Use[] {
    return ['shared', 'central', this.#settings.isolation]
  }

  /** The same folders, less the statements that would reach beyond a scratch database. */
  forTrial (): Folders {
    return new Folders(this.#settings, this.tenant, this.central, this.shared, true)
  }

  of (use: Use): Folder {
    return use === 'central' || use === 'shared' ? this[use] : this.tenant
  }

  /** It knows of no extension and nothing in `public`, which only a database can tell. */
  dialectOf (use: Use): Dialect {
    const { sharedTables, sharedSchemas, rowSchema } = this.#settings
    const dialect = this.#dialects.get(use) ?? {
      target: TARGETS[use],
      sharedTables: new Set(
        sharedTables.map(({ schema = 'public', name }) => (schema === 'public' ? name : `${schema}.${name}`))
      ),
      keptNames: new Map(),
      publicNames: new Set(),
      isTrial: this.#isTrial,
      sharedSchemas,
      rowSchema,
      made: inventoryOfFolders(this.of(use)),
      common: TARGETS[use] === 'central' ? buildInventory([]) : inventoryOfFolders(this.central, this.shared)
    }
    this.#dialects.set(use, dialect)
    return dialect
  }

  /** What keeps the migrations from running, by default all of the folder's. */
  problemsOf (
    use: Use,
    migrations: readonly Migration[] = this.of(use).migrations,
    direction: 'up' | 'down' = 'up'
  ): MigrationProblem[] {
    return this.#compile(use, migrations, direction).flatMap(({ problems }) => problems)
  }

  /** About files that are not run, and statements that may not do what was meant. */
  warningsOf (use: Use): string[] {
    const { warnings, migrations } = this.of(use)
    return [
      ...warnings,
      ...this.#compile(use, migrations, 'up').flatMap((compiled) => compiled.warnings.map(({ message }) => message))
    ]
  }

  #compile (use: Use, migrations: readonly Migration[], direction: 'up' | 'down'): Compiled[] {
    return migrations.flatMap((migration) => {
      const script = migration[direction]
      return script === undefined ? [] : compile(migration, script, this.dialectOf(use))
    })
  }
}
