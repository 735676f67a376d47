import type { TenancyError } from '../../shared/errors.js'
import type { TenantId } from '../../shared/tenant.js'
import type { Isolation } from '../types.js'

export interface MigrationSelection {
  /**
   * The ids of the tenants to cover. By default, the central database and every tenant. An unknown id fails the call
   * before it does any work.
   */
  tenants?: readonly TenantId[]
  /** How many tenants to work on at once. 4 by default, and never more than `maxConnectionsPerTenant`. */
  concurrency?: number
  /** After an abort, the call finishes the tenants that it has started and skips the rest. */
  signal?: AbortSignal
  /** Called as each result is known. */
  onResult?: (result: MigrationResult, progress: { done: number, total: number }) => void
}

export interface MigrateOptions extends MigrationSelection {
  /** Reports what would be done, and changes nothing. */
  dryRun?: boolean
}

export interface RunMigrationsOptions extends MigrateOptions {
  /**
   * Migrates only this many of the tenants that are behind, or a share such as `'10%'`. The others stay `behind`.
   */
  canary?: number | `${number}%`
  /** After this many tenants have failed, the call finishes those that it has started and skips the rest. */
  maxFailures?: number
}

export interface RollbackOptions extends MigrateOptions {
  /**
   * How many migrations to undo, counting back from the newest that any selected tenant has. A tenant that lacks them
   * is left alone. 1 by default.
   */
  steps?: number
  /** In place of `steps`: the last migration to keep. Unlike `steps`, it is safe to repeat after a failure. */
  to?: string
  /** Rolls back the central migrations, and no tenant's. */
  central?: boolean
}

export interface BaselineOptions extends MigrationSelection {
  /** The last migration to count as applied. Without it, an empty ledger gets them all and any other gains none. */
  through?: string
  /**
   * In place of `through`: counts as applied what another tool's ledger lists. `true` finds its table, and a string
   * names it.
   */
  ledger?: boolean | string
  /** Rewrites the central ledger, and no tenant's. */
  central?: boolean
}

export interface MigrationResult {
  /** `null` for the central database. */
  readonly tenantId: string | null
  readonly slug: string | null
  /**
   * `changed`: this call applied, rolled back or recorded something, or in a dry run would. `current`: nothing is
   * pending. `behind`: nothing was done, and something is pending. `skipped`: see `reason`. `failed`: see `error`.
   */
  readonly status: 'changed' | 'current' | 'behind' | 'skipped' | 'failed'
  /** What this call applied, rolled back or recorded, or in a dry run would. */
  readonly migrations: readonly string[]
  /**
   * If a tenant's `migrations` is not empty: how many tenants that change affects. It can be more than 1 for a row
   * tenant, since row tenants share their tables.
   */
  readonly affected?: number
  /** The folder's migrations that are still not applied after the call. */
  readonly pending: readonly string[]
  /** The last migration of the folder that is applied. */
  readonly level: string | null
  /** Applied migrations whose file has changed since. The tenant fails until the file is restored or accepted. */
  readonly edited: readonly string[]
  /** Applied migrations whose file is gone. They fail the tenant in the same way. */
  readonly missing: readonly string[]
  readonly reason?: 'provisioning' | 'not-provisioned' | 'aborted'
  /** The migration that failed. */
  readonly failedMigration?: string
  /** The error from Postgres is its `cause`. */
  readonly error?: TenancyError
}

export interface CheckOptions {
  /** The modes to try, all of which must pass. By default all three are tried, and those in use must pass. */
  isolation?: readonly Isolation[]
}

export interface ModeCheck {
  readonly isolation: Isolation
  /** `not-tried`: no scratch database could be made, so only the files were read. */
  readonly status: 'passed' | 'failed' | 'not-tried'
  /** Whether it decides `ok`: it was asked for, is the default mode, or is that of some tenant. */
  readonly isRequired: boolean
  /** Each message includes its cure. */
  readonly problems: readonly string[]
}

export interface MigrationCheck {
  /** Whether every required mode passed. */
  readonly ok: boolean
  readonly modes: readonly ModeCheck[]
  /** About files that are not run, and statements that may not do what was meant. */
  readonly warnings: readonly string[]
}

/**
 * Each call but `check` resolves to a result per tenant, after one for the central database if that has migrations.
 * Check their `status`.
 */
export interface Migrations {
  /** A tenant that fails is rolled back to its last commit, and the others go on. */
  run (options?: RunMigrationsOptions): Promise<MigrationResult[]>
  /** Runs the migrations' down parts. Throws before it changes anything if one is missing. */
  rollback (options?: RollbackOptions): Promise<MigrationResult[]>
  status (options?: MigrationSelection): Promise<MigrationResult[]>
  /**
   * Runs nothing, and makes the ledger match the folder: it records migrations as applied, accepts edits and forgets
   * missing files.
   */
  baseline (options?: BaselineOptions): Promise<MigrationResult[]>
  /**
   * Gives existing tenants what new ones get: a role of its own for each schema tenant, and the use of the indexes that
   * the tenant policy would hide. It runs no migration, and can be repeated. `migrations` lists what it changed.
   */
  upgrade (options?: MigrationSelection): Promise<MigrationResult[]>
  /** Tries the folders on two throwaway tenants per mode, in scratch databases, and compares them. */
  check (options?: CheckOptions): Promise<MigrationCheck>
}
