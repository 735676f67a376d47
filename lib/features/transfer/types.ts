import type { Writable } from 'node:stream'
import type { CreateTenantInput } from '../../core/registry/registry-types.js'
import type { TransferProgress } from '../../core/transfer-types.js'
import type { Tenant, TenantId } from '../../shared/tenant.js'

/** A path, or a stream of bytes. A stream is destroyed if the call fails, unless it is an HTTP request. */
export type ArchiveSource = string | AsyncIterable<Uint8Array>

/** A path, or a stream. A stream is ended if the export succeeds, and destroyed if it fails. */
export type ArchiveDestination = string | Writable

export interface TransferOptions {
  /** Stops the call and undoes its work. The call then rejects with the signal's reason. */
  signal?: AbortSignal
  /** An error that it throws is logged, and does not stop the call. */
  onProgress?: (progress: TransferProgress) => unknown
  /** Makes the checks and says what would be done, but changes nothing. */
  dryRun?: boolean
}

export interface CopyOptions extends TransferOptions {
  /**
   * Whether the secrets of the secrets plugin are copied. An export and a clone leave them out by default. An import
   * and a restore take those that the archive has, unless this is `false`.
   */
  secrets?: boolean
}

export interface RestoreOptions extends CopyOptions {
  /** Accepts the archive of a tenant that is neither this one nor the one that it was imported or cloned from. */
  allowOtherTenant?: boolean
}

export interface MoveOptions extends TransferOptions {
  /** Lets a tenant leave a database whose copies of writable shared tables have rows. Those rows stay behind. */
  leaveSharedRows?: boolean
}

/** The name under which an archive lists its secrets among its provisioners. */
export const SECRETS_PROVISIONER = 'fastify-tenancy.secrets'

/** What an archive holds. */
export interface ArchiveSummary {
  /** The tenant that was exported. */
  readonly source: { readonly id: string, readonly slug: string }
  /** In ISO 8601. */
  readonly exportedAt: string
  /** A table outside the tenant's own schema is named `schema.table`. */
  readonly tables: ReadonlyArray<{ readonly name: string, readonly rows: number }>
  /** Each provisioner that has `export`. The entries of `storage` are the tenant's files. */
  readonly provisioners: ReadonlyArray<{ readonly name: string, readonly entries: number }>
  /** A sentence for each kind of data that is not transferred. */
  readonly leftOut: readonly string[]
}

export interface ExportResult extends ArchiveSummary {
  readonly status: 'exported'
  /** The size of the compressed archive. */
  readonly bytes: number
}

export interface ExportPlan extends ArchiveSummary {
  readonly status: 'planned'
}

/** What an import or a clone would do. */
export interface ImportPlan extends ArchiveSummary {
  readonly status: 'planned'
  /** The record that the tenant would start with. A generated id is generated anew by the real call. */
  readonly tenant: Tenant
  /** The migrations that the archive lacks, and that are applied to its rows. */
  readonly migrations: readonly string[]
}

export interface RestoreResult extends ArchiveSummary {
  /** `planned` in a dry run. */
  readonly status: 'restored' | 'planned'
  /** The migrations that the archive lacks, and that are applied to its rows. */
  readonly migrations: readonly string[]
  /** What failed after the data had been replaced, such as clearing the cache. */
  readonly warnings: readonly string[]
}

export interface DropSourceResult<Placement> {
  /** `unchanged` if no move has left anything, and `planned` in a dry run. */
  readonly status: 'dropped' | 'unchanged' | 'planned'
  readonly placements: readonly Placement[]
}

type DryRun = CopyOptions & { dryRun: true }
type RealRun = CopyOptions & { dryRun?: false }

/** The type parameters are the database plugin's types, which a feature may not import. */
export interface TransferMethods<MoveTarget, MoveResult, Placement> {
  /** Writes the tenant's record, tables and files to a .tar.gz. A dry run leaves the destination alone. */
  export (id: TenantId, destination: ArchiveDestination, options?: RealRun): Promise<ExportResult>
  export (id: TenantId, destination: ArchiveDestination, options: DryRun): Promise<ExportPlan>
  export (id: TenantId, destination: ArchiveDestination, options?: CopyOptions): Promise<ExportResult | ExportPlan>
  /**
   * Creates a tenant from an archive. `input` is that of `tenants.create()`. The slug, type, sharing model and data
   * come from the archive unless they are given. The id, domains and parent never do.
   */
  import (source: ArchiveSource, input?: CreateTenantInput, options?: RealRun): Promise<Tenant>
  import (source: ArchiveSource, input: CreateTenantInput | undefined, options: DryRun): Promise<ImportPlan>
  import (source: ArchiveSource, input?: CreateTenantInput, options?: CopyOptions): Promise<Tenant | ImportPlan>
  /** Replaces the tenant's tables and files, and clears its cache. Its record stays. A failure is undone. */
  restore (id: TenantId, source: ArchiveSource, options?: RestoreOptions): Promise<RestoreResult>
  /** An export and an import in one, with no archive. The slug defaults to the new id. */
  clone (id: TenantId, input?: CreateTenantInput, options?: RealRun): Promise<Tenant>
  clone (id: TenantId, input: CreateTenantInput | undefined, options: DryRun): Promise<ImportPlan>
  clone (id: TenantId, input?: CreateTenantInput, options?: CopyOptions): Promise<Tenant | ImportPlan>
  /** Moves the tenant's tables to another isolation mode or server, while the tenant is being served. */
  move (id: TenantId, target: MoveTarget, options?: MoveOptions): Promise<MoveResult>
  /** Drops the data that the tenant's moves have left at its earlier placements. */
  dropSource (id: TenantId, options?: TransferOptions): Promise<DropSourceResult<Placement>>
}

/** The key of the methods on `app.tenancy`, for the command line. The name `transfer` may be an app's own resource. */
export const kTransfer: unique symbol = Symbol.for('fastify-tenancy.transfer')
