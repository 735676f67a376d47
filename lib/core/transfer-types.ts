// The interface between the transfer plugin, which reads and writes archives, and the plugins that read and write
// a tenant's tables and its secrets. None of them may import another.
import type { Tenant } from '../shared/tenant.js'
import type { Bookkeeping } from './registry/record.js'
import type { TenantHandle } from './scope/tenant-handles.js'
import type { ProvisionAttempt, Scope } from './scope/types.js'

/** Where a transfer has got to. */
export interface TransferProgress {
  readonly step:
  'checking' | 'reading' | 'writing' | 'creating' | 'migrating' | 'copying' | 'catching-up' | 'verifying' |
  'pausing' | 'switching' | 'cleaning'
  /** The table, or the provisioner, that the step is working on. */
  readonly item?: string
  /** How much of the item, or of the step if there is no item, is done. */
  readonly rows?: number
  readonly bytes?: number
}

/** What each step of one transfer is given. */
export interface TransferContext {
  /** Also aborts when the app closes. */
  readonly signal: AbortSignal
  /** Never throws. */
  report (progress: TransferProgress): void
}

/** The name of a table or a sequence. */
export interface DumpedName {
  /** `null` for the tenant's own schema, whose real name depends on where the tenant is. */
  readonly schema: string | null
  readonly name: string
}

export interface DumpedTable extends DumpedName {
  /** The columns of its CSV file, in order. Generated columns and the tenant column are not among them. */
  readonly columns: readonly string[]
  readonly rows: number
}

export interface DumpedSequence extends DumpedName {
  /** The last value that was used, in decimal digits. */
  readonly value: string
}

/** The database's part of an archive's manifest. This is a stored format. */
export interface DatabaseManifest {
  readonly isolation: string
  /** The migrations that the tenant had, in the folder's order. */
  readonly migrations: ReadonlyArray<{ readonly name: string, readonly checksum: string }>
  readonly tables: readonly DumpedTable[]
  readonly sequences: readonly DumpedSequence[]
  /** A sentence for each thing that the tenant can reach in its database and that the dump does not hold. */
  readonly leftOut: readonly string[]
}

/** A tenant's tables, as they were exported. Its names are untrusted text. */
export interface DatabaseDump {
  readonly manifest: DatabaseManifest
  /** The CSV file of one of `manifest.tables`. It may be called several times for one table. */
  readTable (table: DumpedTable): AsyncIterable<Uint8Array>
}

/** Stores one table. It must read `csv` to its end, or reject. */
export type TableWriter = (table: DumpedName, csv: AsyncIterable<Uint8Array>) => Promise<void>

/** What loading a dump involves. */
export interface LoadPlan {
  /** The migrations that the dump lacks, and that are applied to its rows. */
  readonly migrations: readonly string[]
}

export interface DatabaseTransfer {
  /** Reads all tables from one snapshot, in the order of the result's `tables`. Without `write` it only counts rows. */
  export (tenant: Tenant, write: TableWriter | undefined, context: TransferContext): Promise<DatabaseManifest>
  /** The keys to add to a clone's input, so that it stays on the original's server unless something else is chosen. */
  placeClone (original: Tenant, input: object): Promise<object>
  /**
   * Throws if the dump cannot become this new tenant's data. It changes nothing, and the tenant does not exist yet.
   * `request` is what the `options` function of the provisioner `database` returned, if the input had that key.
   */
  checkImport (tenant: Tenant, request: unknown, dump: DatabaseDump, context: TransferContext): Promise<LoadPlan>
  /** For this attempt, the provisioner `database` loads the dump instead of running the seed. */
  loadOnProvision (attempt: ProvisionAttempt, dump: DatabaseDump, context: TransferContext): void
  /** Throws if the dump cannot replace the tenant's data. It changes nothing. */
  checkRestore (tenant: Tenant, dump: DatabaseDump, context: TransferContext): Promise<LoadPlan>
  /**
   * Replaces the rows of the scope's tenant, in one transaction, while the tenant's other statements wait.
   * `beforeCommit` runs when the rows are in place, and until it settles the scope's own statements run inside that
   * transaction. If it rejects, or if this function does, the rows are as they were.
   */
  restore (
    scope: Scope,
    dump: DatabaseDump,
    beforeCommit: () => Promise<void>,
    context: TransferContext
  ): Promise<LoadPlan>
}

/** What identifies the tenant that an archive is of. */
export type ArchivedTenant = Pick<Tenant, 'id' | 'createdAt'>

/** Gives an archive's secrets to a tenant, in one write. `merge` keeps those of its own that have other names. */
export type SecretsImport = (handle: TenantHandle, mode: 'merge' | 'replace') => Promise<void>

export interface SecretsTransfer {
  /** The encrypted content of the archive's file, or `undefined` if the tenant has no secrets. */
  export (tenant: ArchivedTenant, bookkeeping: Bookkeeping): string | undefined
  /** Throws if the file's content, which is untrusted, cannot be decrypted as that tenant's. It changes nothing. */
  prepareImport (content: string, original: ArchivedTenant): SecretsImport
}
