import type { TenancyError } from '../../shared/errors.js'

export interface ReplicateOptions {
  /** Makes the changes and rolls them back, so the results say what a real run would do. */
  dryRun?: boolean | undefined
  /** Once it aborts, no further database is begun. */
  signal?: AbortSignal | undefined
}

/** Numbers of rows, in all replicated tables together. */
export interface RowCounts {
  readonly inserted: number
  readonly updated: number
  readonly deleted: number
  /** Deleted from the central database, and kept in this one because other rows refer to them. */
  readonly kept: number
}

/** What `replicate()` did in one database. */
export interface ReplicationResult extends RowCounts {
  readonly server: string
  /** `null` for the server's main database, which is the one in its URL. */
  readonly database: string | null
  /**
   * `behind` means that nothing was copied, because this database and the central one have not had the same shared
   * migrations. `skipped` means that the signal had aborted.
   */
  readonly status: 'changed' | 'current' | 'behind' | 'failed' | 'skipped'
  /** Present with `behind` and `failed`. */
  readonly error?: TenancyError
}

/** A database that has copies of the replicated tables. */
export type Replica = Pick<ReplicationResult, 'server' | 'database'>
