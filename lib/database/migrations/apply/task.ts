import type { TenancyError } from '../../../shared/errors.js'
import type { PlacementRecord } from '../../placement/placements.js'
import type { Ledger, LedgerEntry } from '../ledger/ledger.js'
import type { Folder, Migration, Script } from '../script.js'
import type { MigrationEnvironment } from './environment.js'
import type { ModuleRunner } from './modules.js'

/** The work to do for one ledger. */
export interface MigrationTask {
  readonly ledger: Ledger
  readonly environment: MigrationEnvironment
  readonly runModule: ModuleRunner
  /** In a trial: sees each statement of a schema module before it is sent, and may throw. */
  readonly beforeModuleSql?: (statement: Script) => Promise<void>
  readonly folder: Folder
  /** Absent for the central and the shared folder. For the row-mode tables, it is any one of their tenants. */
  readonly placement?: PlacementRecord
  /** The migrations to apply if they are pending. By default, all of the folder's. */
  readonly only?: readonly Migration[]
  /** If set, the task rolls these migrations back in this order, instead of applying any. */
  readonly undo?: readonly Migration[]
  /** The tenant is being created and has no data, so an index on its own tables need not be built concurrently. */
  readonly isNew?: boolean
  /** The tenant is being adopted, so it may have tables that none of the folder's migrations created. */
  readonly isAdoption?: boolean
  readonly signal?: AbortSignal
}

export interface Outcome {
  /** The names of the migrations that were applied, rolled back or recorded. */
  readonly done: readonly string[]
  /** The ledger's entries afterwards, or `undefined` if it could not be read. */
  readonly entries: readonly LedgerEntry[] | undefined
  readonly failedMigration?: string
  readonly error?: TenancyError
}
