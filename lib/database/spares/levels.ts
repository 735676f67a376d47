// Compares spares with one reading of the folders. A signup applies migrations in the folder's order, so a spare can be
// used only if it has had the first so many of them, exactly as they are in this process.
import { createHash } from 'node:crypto'
import type { Folders } from '../migrations/folders.js'
import { SHARED_PREFIX } from '../migrations/report.js'
import type { Migration } from '../migrations/script.js'
import type { DatabaseSettings } from '../settings.js'
import { isSameStock, type Stock } from './options.js'
import type { Spare, Stop } from './records.js'

type Mode = Stock['isolation']

/** The ledger has the same checksum for all modules, so a schema module's code is included. */
const describe = ({ name, checksum, up }: Migration): string[] => [name, checksum, up.schemaModuleCode ?? '']

export class Levels {
  readonly folders: Folders
  readonly #settings: DatabaseSettings
  readonly #checksums = new Map<string, string>()

  constructor (settings: DatabaseSettings, folders: Folders) {
    this.#settings = settings
    this.folders = folders
  }

  /** The shared migrations that are applied inside a spare. Those of a schema are in its server's main database. */
  listShared (isolation: Mode): readonly Migration[] {
    return isolation === 'database' ? this.folders.shared.migrations : []
  }

  /** The checksum of a spare with these levels. This is a stored format. */
  computeChecksum (isolation: Mode, level: number, sharedLevel: number): string {
    const key = `${isolation} ${level} ${sharedLevel}`
    const { roles, sharedSchemas, sharedTables } = this.#settings
    const checksum = this.#checksums.get(key) ?? createHash('sha256').update(JSON.stringify([
      key,
      roles[isolation] ?? null,
      sharedSchemas,
      sharedTables.map(({ schema = '', name, isWritable }) => `${schema}.${name} ${isWritable}`).sort(),
      this.folders.tenant.migrations.slice(0, level).map(describe),
      this.listShared(isolation).slice(0, sharedLevel).map(describe)
    ])).digest('hex')
    this.#checksums.set(key, checksum)
    return checksum
  }

  /** Those of the spares that belong to the stock, and that this process can use. */
  listUsable (spares: readonly Spare[], stock: Pick<Stock, 'isolation' | 'server'>): Spare[] {
    return spares.filter((spare) => isSameStock(spare, stock) &&
      spare.checksum === this.computeChecksum(spare.isolation, spare.level, spare.sharedLevel))
  }

  /** The value of `checksum` in a stop at the migration with this index. */
  computeStopChecksum (isolation: Mode, index: number): string {
    return this.computeChecksum(isolation, index + 1, 0)
  }

  /** The spare's stop, if this process has the same migration in that place. */
  findStop ({ isolation, level, stop }: Spare): Stop | undefined {
    return stop !== null && stop.checksum === this.computeStopChecksum(isolation, level) ? stop : undefined
  }

  isCurrent ({ isolation, level, sharedLevel }: Spare): boolean {
    return level === this.folders.tenant.migrations.length && sharedLevel === this.listShared(isolation).length
  }

  /** Whether a usable spare lacks a migration that it may be able to have. */
  isBehind (spare: Spare): boolean {
    if (spare.sharedLevel < this.listShared(spare.isolation).length) return true
    return spare.level < this.folders.tenant.migrations.length && this.findStop(spare) === undefined
  }

  /** The migrations that a usable spare has had, with their names as in results. */
  listApplied ({ isolation, level, sharedLevel }: Spare): string[] {
    return [
      ...this.listShared(isolation).slice(0, sharedLevel).map(({ name }) => SHARED_PREFIX + name),
      ...this.folders.tenant.migrations.slice(0, level).map(({ name }) => name)
    ]
  }
}
