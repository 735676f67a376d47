import type { TenancyError } from '../../../shared/errors.js'
import type { PlacementRow } from '../../placement/placements.js'
import type { MigrationEnvironment } from './environment.js'
import type { LedgerEntry, Target } from '../ledger/ledger.js'
import type { ModuleHost } from './modules.js'
import type { Folder, Migration } from '../script.js'

/** The work for one ledger. */
export interface Job {
  readonly target: Target
  readonly environment: MigrationEnvironment
  readonly modules: ModuleHost
  /** The whole folder. */
  readonly folder: Folder
  /** For the tenants' folder. For the tables of the shared rows, it is any one tenant's. */
  readonly site?: PlacementRow
  /** The migrations to apply if they are pending. By default, all. */
  readonly only?: readonly Migration[]
  /** Those to roll back, in that order. Without it, the job applies what is pending. */
  readonly undo?: readonly Migration[]
  /**
   * The tenant is being created and has no data, so an index in its own schema or database need not be built
   * concurrently.
   */
  readonly isNew?: boolean
  /** The tenant's tables were there before it, and no migration of the folder need have made them. */
  readonly isAdoption?: boolean
  readonly signal?: AbortSignal
}

export interface Outcome {
  readonly done: readonly string[]
  /** `undefined` if it could not be read. */
  readonly ledger: readonly LedgerEntry[] | undefined
  readonly failedMigration?: string
  readonly error?: TenancyError
}
