import type { DatabaseTransfer, TransferContext } from '../../core/transfer-types.js'
import type { Tenant } from '../../shared/tenant.js'
import type { Isolation, Placement } from '../types.js'

/** Where a tenant is to move. The tenant keeps its current mode or server if that is left out. */
export interface MoveTarget {
  isolation?: Isolation
  server?: string
  /** The name of the new database or schema. By default it is prefix + id + suffix. */
  name?: string
}

export interface MoveResult {
  /** `unchanged` if the tenant was there already, and `planned` in a dry run. */
  readonly status: 'moved' | 'unchanged' | 'planned'
  readonly from: Placement
  readonly to: Placement
  /** Each table, and how many of the tenant's rows it has. */
  readonly tables: ReadonlyArray<{ readonly name: string, readonly rows: number }>
  /** A sentence for each table at `from` that does not move. */
  readonly leftOut: readonly string[]
  /** How long the tenant's statements had to wait for the switch, in milliseconds. */
  readonly pauseMs: number
  /** When the data at `from` will be dropped, in ISO 8601. `null` if it is not dropped unasked. */
  readonly sourceKeptUntil: string | null
}

export interface MoveSettings {
  readonly dryRun: boolean
  /** Lets a tenant leave a database whose copies of writable shared tables have rows. Those rows stay behind. */
  readonly leaveSharedRows: boolean
}

/** What the database plugin does for the transfer plugin. */
export interface DatabaseMover extends DatabaseTransfer {
  /** Validates `target`. Unless it is a dry run, the caller holds the tenant's lease. */
  move (tenant: Tenant, target: unknown, settings: MoveSettings, context: TransferContext): Promise<MoveResult>
  /** Drops the data that the tenant's moves have left at earlier placements, and resolves to those placements. */
  dropSource (tenant: Tenant, isDryRun: boolean, context: TransferContext): Promise<Placement[]>
}
